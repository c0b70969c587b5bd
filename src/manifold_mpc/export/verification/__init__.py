"""Compiling the generated C on this machine, to compare it with Python and to time it."""
