"""What `overlap(...).fit()` returns, and its diagnostics."""
