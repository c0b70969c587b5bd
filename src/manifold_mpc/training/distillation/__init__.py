"""Distillation: the search for the smallest network that does what a larger one does."""
