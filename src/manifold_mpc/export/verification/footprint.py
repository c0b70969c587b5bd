"""The memory and time that a controller needs, and how well its C code agrees with Python."""

from manifold_mpc.stored import Stored


class Footprint(Stored):
    """What was measured on a controller's C code. A figure is None if it was not measured."""

    weights: int | None = None
    c_precision: str | None = None
    c_estimator_precision: str | None = None
    c_table_bytes: int | None = None
    python_seconds: float | None = None
    c_seconds: float | None = None
    c_gap: float | None = None
    """The largest difference between the control inputs of C and of Python, in their range."""
    c_note: str | None = None
    """Why the C code could not be run."""
