"""Searching for counterexamples to a round's network, and solving the MPC where it fails."""
