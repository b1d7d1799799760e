"""Plots. Each draws on the Axes given, or on a new one, and changes no global style."""
