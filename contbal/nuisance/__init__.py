"""Folds, and which regression follows which."""
