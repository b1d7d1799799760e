"""Regression methods. They know arrays, and nothing of causality."""
