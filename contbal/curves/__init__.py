"""How the effect changes with the dose: slopes by range, and a debiased dose-response curve."""
