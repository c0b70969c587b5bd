"""Deciding whether a controller meets its goal."""
