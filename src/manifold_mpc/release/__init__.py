"""Writing a controller's files, with its verdict."""
