"""Figures. Each topic's `figures` yields names and figures; captions are in figure.rst."""
