"""Validation of the output-feedback loop, with noise and model mismatch."""
