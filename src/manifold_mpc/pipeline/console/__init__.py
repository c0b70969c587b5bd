"""Shows a run's progress, warnings and verdicts on the terminal."""
