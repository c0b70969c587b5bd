"""Generating a controller's C source and header."""
