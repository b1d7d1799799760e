"""Numbers that describe a fit: whose effect it is, and how far to trust it."""
