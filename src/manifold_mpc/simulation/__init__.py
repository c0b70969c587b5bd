"""Closed-loop simulation of controllers and of the MPC, in batches."""
