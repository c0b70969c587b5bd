"""Expressions of the model in a form that both NumPy and C can evaluate."""
