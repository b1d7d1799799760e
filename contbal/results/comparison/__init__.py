"""What `wade(...).compare()` returns."""
