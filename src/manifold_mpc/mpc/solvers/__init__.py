"""The solvers of the optimal control problem."""
