"""Two results folders or two controllers, side by side."""
