"""Work with a controller on its machine: identify, verify, replay and compare."""
