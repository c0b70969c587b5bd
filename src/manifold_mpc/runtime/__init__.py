"""What a saved controller needs in order to run. Imports NumPy and nothing else."""
