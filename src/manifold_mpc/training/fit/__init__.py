"""The losses of a policy network, and their minimization."""
