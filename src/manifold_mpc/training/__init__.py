"""Improving a controller by running it: the rounds of `auto`, and DAgger for other controllers."""
