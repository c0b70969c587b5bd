"""The config keys that say how the MPC problem is discretized and solved."""

import sys
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from manifold_mpc.config.base import Count, LargeCount, Positive, Section, open_limit


def _finite(seconds: Any) -> Any:
    """The largest float in place of infinity, which JSON cannot hold."""
    return sys.float_info.max if seconds is not None and open_limit(seconds) is None else seconds


class Integrator(Section):
    """The discretization of an `ode` in the MPC's prediction model."""

    method: Literal["auto", "rk4", "collocation"] = "auto"
    """The integration method. `auto` uses the Runge-Kutta method RK4, or Radau collocation if the
    model is too stiff for RK4.
    """
    substeps: Annotated[Count, Field(le=256)] | None = None
    """The number of integration steps or collocation elements in one sampling interval. The default
    is the smallest number that meets the `tolerance`.
    """
    tolerance: Positive = 1e-3
    """The largest allowed integration error over one sampling interval, as a fraction of each
    state's range.
    """


class Solver(Section):
    """The numerical solution of the MPC problem."""

    name: Literal["auto", "ipopt", "fatrop"] = "auto"
    """The solver. `auto` uses DAQP for a convex quadratic program and Fatrop otherwise, or our own
    SQP method from 20 states on. IPOPT takes any problem on which they fail.
    """
    tolerance: Positive = 1e-8
    """The solver's convergence tolerance, which applies to the scaled problem."""
    starts: Annotated[Count, Field(le=1000)] | None = None
    """The number of initial guesses that are tried to avoid poor local optima (multistart). The
    default is 3, or 1 for a `linear` model or a convex quadratic program.
    """
    max_iterations: LargeCount = 500
    """The largest number of iterations from one initial guess."""
    time_limit: Annotated[Positive, BeforeValidator(_finite)] = 60.0
    """The time in seconds after which a solve is stopped and recorded as cut off. `inf` sets no
    limit.
    """
    compile: bool = True
    """If `true`, the problem's functions and derivatives are compiled when a C compiler is
    available.
    """
