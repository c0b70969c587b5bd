"""The automatic constraint back-off, which is found before any training data is made."""
