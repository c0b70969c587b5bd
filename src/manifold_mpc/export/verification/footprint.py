"""What a controller takes to run."""

from manifold_mpc.stored import Stored


class Footprint(Stored):
    weights: int | None = None
    c_precision: str | None = None
    c_table_bytes: int | None = None
    python_seconds: float | None = None
    c_seconds: float | None = None
    c_gap: float | None = None
    """The largest difference between the moves of C and of Python, in the move's range."""
    c_note: str | None = None
