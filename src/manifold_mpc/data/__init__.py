"""Solved policies: sampling them, reading them from files, and turning them into x*."""
