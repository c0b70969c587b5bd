"""The prediction-error method: the model along the logs, its likelihood, and the maximum."""
