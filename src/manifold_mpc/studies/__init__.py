"""Measurements beyond the closed-loop scores. Each `study` returns `rows` for its table."""
