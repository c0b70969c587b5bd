"""Closed-loop runs of a controller and of the MPC from common initial states."""
