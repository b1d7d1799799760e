"""A fit's `by` and `project`, and what they return."""
