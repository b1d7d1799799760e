"""What `gps(...).fit()` returns, and its balance check."""
