"""Models that come from Python scripts, CasADi functions and other libraries."""
