"""Embeddings of the policies: diffusion maps and PCA."""
