"""Fitting maps. Each kind is a module with a `fit` that returns runtime layers."""
