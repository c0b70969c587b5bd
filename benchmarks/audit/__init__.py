"""The parts of independent.py. They follow the docs, and import nothing from manifold_mpc."""
