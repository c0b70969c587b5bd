"""Measuring controllers, in open and closed loop."""
