"""What `wade(...).fit()` returns, and its diagnostics."""
