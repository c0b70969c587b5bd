"""Validating a saved controller again, without training it."""
