"""The MPC: its optimal control problem, and the solvers for it."""
