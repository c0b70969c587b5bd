"""What simulation costs, in arithmetic operations on one run.

Budgets are given in these, and not in seconds, so that a result is the same on every machine.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class WorkEstimates:
    """A processor does about ten billion of these operations a second."""

    step: float = 100
    """What a step takes besides the model's functions and the controller's layers."""
    weight_byte: float = 0.05
    """What the controller takes for each byte of its weights."""
    implicit_step: float = 5e6
    """One sampling interval of a stiff run."""
    numpy_step: float = 1e4
    numpy_factor: float = 10
    """In NumPy, a step of one run takes the first, plus this many times the plant's operations."""
    max_compiled_operations: int = 50_000
    """A larger loop would take longer to compile than to simulate in NumPy."""
    min_compiled_steps: int = 20_000
    """The loop is compiled if the initial states times the steps of a run are at least this."""


WORK = WorkEstimates()
