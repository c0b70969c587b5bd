"""Closed loops of any law on the plant, in batches."""
