"""Binary formats, one a file."""
