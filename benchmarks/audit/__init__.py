"""The independent check. It follows the docs, and imports nothing from manifold_mpc."""
