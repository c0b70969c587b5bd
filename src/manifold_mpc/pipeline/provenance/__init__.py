"""Records what each result was made from, so that outdated results are made again."""
