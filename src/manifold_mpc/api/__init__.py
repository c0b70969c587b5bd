"""Running the workflow from Python. Users call it through `manifold_mpc.run`."""
