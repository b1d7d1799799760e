"""A fit's `sensitivity`, and what it returns."""
