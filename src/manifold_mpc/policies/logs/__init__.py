"""Reading policies from users' own logs."""
