"""Packaging a controller's C code as a Functional Mock-up Unit (FMU)."""
