"""The expression language, and the expansion of indexed names."""
