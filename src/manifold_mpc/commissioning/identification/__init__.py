"""Fitting a model's constants to logs, by the prediction-error method."""
