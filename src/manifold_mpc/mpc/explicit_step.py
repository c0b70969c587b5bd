"""A sample of the model as plain arithmetic, with nothing to solve for, even if it is stiff."""

from collections.abc import Callable

import casadi as ca
import numpy as np

from manifold_mpc.model.integrators.schemes import stepper
from manifold_mpc.model.plant import Plant
from manifold_mpc.model.substeps import rk4, stiff_substep
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.symbolic.batch import batch


def explicit_step(mpc: MPC) -> ca.Function:
    """Returns the function (x, u, p) -> next state, by the MPC's scheme unless that is implicit."""
    model = mpc.model
    if not mpc.scheme.inner_points:
        return stepper(model, mpc.scaling, mpc.scheme)
    # The first substeps are the shortest, as a step in the input excites the fast modes.
    _, end = _accurate(mpc, (1, 2, 3, 4, 6, 8, 12), lambda k, count: (2 * k + 1) / count**2)
    return model.function("step", end)


def equal_substeps(mpc: MPC) -> tuple[ca.SX, int]:
    """Returns the state after one substep, and the number of substeps in a sample.

    An ODE's carried states do not change in a substep. If a delayed input changes within the
    sample, its steps are not alike, and they count as one.
    """
    model = mpc.model
    dt = model.problem.dt
    count = mpc.scheme.substeps
    if not (model.problem.ode and dt):
        return model.dynamics(model.x, model.u, model.p), 1
    if len(model.parts) > 1:
        end = explicit_step(mpc)(model.x, model.u, model.p)
        return ca.vertcat(end[: model.n_own], model.x[model.n_own :]), 1
    if not mpc.scheme.inner_points:
        return rk4(model, model.substeps(count)[0], model.x), count
    count, _ = _accurate(mpc, (1, 2, 4, 8, 16, 32), lambda _, count: 1 / count)
    return stiff_substep(model, model.parts[0])(model.x, model.u, model.p, dt / count), count


def _accurate(
    mpc: MPC, counts: tuple[int, ...], share: Callable[[int, int], float]
) -> tuple[int, ca.SX]:
    """Returns the first of `counts` that meets the tolerance, and the state after a sample.

    `share(k, count)` is the length of substep k, as a share of each part of the sample.
    """
    model = mpc.model
    probes = mpc.scaling.at_initial_states(model)
    substeps = [stiff_substep(model, part) for part in model.parts]
    truth = Plant(model)(*probes)
    for count in counts:
        end = model.x
        for part, substep in zip(model.parts, substeps, strict=True):
            for k in range(count):
                end = substep(end, model.u, model.p, model.duration(part) * share(k, count))
        end = model.hand_over(end, model.u, model.p)
        errors = np.abs(batch([model.x, model.u, model.p], end)(*probes) - truth)
        worst = (errors / (2 * mpc.scaling.x_scale)).max(axis=1)
        if np.nanquantile(worst, 0.9) < model.problem.integrator.tolerance:
            break
    return count, end
