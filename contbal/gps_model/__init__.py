"""Hirano and Imbens's generalized propensity score (GPS), on arrays."""
