"""The table of solved policies: sampling it, checking it and writing it."""
