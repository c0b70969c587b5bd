"""The optimal control problem, as a nonlinear or a quadratic program."""
