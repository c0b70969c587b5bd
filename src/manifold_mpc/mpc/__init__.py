"""The implicit MPC: symbolic model, discretization, solver and plant."""
