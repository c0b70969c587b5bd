"""Decides which jobs a config needs, with their settings and resources."""
