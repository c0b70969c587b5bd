"""Running the workflow from Python. `manifold_mpc.run` is the way in."""
