"""Discretizing an ODE over one sample."""
