"""How a problem is discretized and solved."""

import sys
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from manifold_mpc.config.base import Count, LargeCount, Positive, Section, open_limit


def _finite(seconds: Any) -> Any:
    """The largest float in place of infinity, which JSON cannot hold."""
    return sys.float_info.max if seconds is not None and open_limit(seconds) is None else seconds


class Integrator(Section):
    method: Literal["auto", "rk4", "collocation"] = "auto"
    """`auto` takes RK4, or Radau collocation if the model is too stiff for it."""
    substeps: Annotated[Count, Field(le=256)] | None = None
    """Steps or elements per sample. Default: the fewest that meet the tolerance."""
    tolerance: Positive = 1e-3
    """The largest error of one sample, as a share of each state's range."""


class Solver(Section):
    name: Literal["auto", "ipopt", "fatrop"] = "auto"
    """`auto` takes DAQP for a convex QP and Fatrop otherwise. What they fail on goes to IPOPT."""
    tolerance: Positive = 1e-8
    """On the scaled problem."""
    starts: Annotated[Count, Field(le=1000)] | None = None
    """Cold guesses that compete, against local optima. Default: 3; 1 if `linear` or a convex QP."""
    max_iterations: LargeCount = 500
    """For one attempt."""
    time_limit: Annotated[Positive, BeforeValidator(_finite)] = 60.0
    """Seconds after which an attempt is killed and recorded as cut off. `inf` sets no limit."""
    compile: bool = True
    """Compile the derivatives if there is a C compiler."""
