"""Neural networks and their optimizers."""
