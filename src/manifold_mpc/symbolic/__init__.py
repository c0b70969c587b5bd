"""Calling, batching and compiling CasADi functions."""
