"""Designing the parts of a controller that are not learned: its estimator and constraint sets."""
