"""Validation on the model, with the true state and without noise."""
