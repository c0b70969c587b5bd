"""Errors, cost ratios, the stress test, stability, the verdict and the rank."""
