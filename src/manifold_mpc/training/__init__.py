"""Whatever improves a controller by running it."""
