"""Runs that do not settle, because they drift along a slow mode or end on an orbit."""
