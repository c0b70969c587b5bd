"""Mistakes in a system, and settings that its author is unlikely to mean."""
