"""Runs one job: its process, its files and its log."""
