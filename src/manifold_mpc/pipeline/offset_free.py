"""What `check` says about the estimator: which set points are free of offset, and why not."""

import numpy as np

from manifold_mpc.config.system import System
from manifold_mpc.model.disturbance_model import design_disturbance_model, determining_readings
from manifold_mpc.model.dynamics import rowwise
from manifold_mpc.model.model import Model
from manifold_mpc.model.sensors import sensors_of
from manifold_mpc.model.set_points import has_other_costs, set_points
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.runtime.estimation.estimator import INTEGRATOR_BAND
from manifold_mpc.seeds import generator
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.mpc_rollouts import MPCSimulator

# Where the MPC is simulated: the references and the parameters, as shares of their ranges.
_OPERATING_POINTS = ((0, 1), (1, 0), (0, 0), (1, 1), (0.25, 0.5), (0.75, 0.5))
_ACTIVE = 1e-3  # of its scale: a constraint with less slack may be the cause of an offset


def describe_estimator(mpc: MPC, system: System) -> list[str]:
    """Returns a line on the estimator, and one for each set point that may keep an offset."""
    obstacles = offset_obstacles(mpc, system)
    free = [name for name in set_points(mpc.model) if name not in obstacles]
    return [
        f"a state estimator uses the sensors {', '.join(sensors_of(mpc.model, system))}; "
        f"set points with offset-free tracking: {', '.join(free) or 'none'}",
        *[
            f"a steady-state error in {name} is possible: {reason}"
            for name, reason in obstacles.items()
        ],
    ]


def offset_obstacles(mpc: MPC, system: System) -> dict[str, str]:
    """Returns the reason for each set point that a stable, unconstrained loop may not reach."""
    model, names = mpc.model, list(set_points(mpc.model))
    if model.values:
        reason = "integral action pauses while a discrete input is at its lowest or highest value"
        return dict.fromkeys(names, reason)
    if len(names) > model.n_u:
        reason = f"{model.n_u} input(s) cannot hold {len(names)} set points at once"
        return dict.fromkeys(names, reason)
    design = design_disturbance_model(model, system, plant=system.true_plant())
    obstacles = _with_uncertain_sensors(system) | design.obstacles
    if len(obstacles) < len(names) and has_other_costs(model):
        for name, offset in zip(names, _offsets_of_mpc(mpc, system), strict=True):
            if offset > INTEGRATOR_BAND:
                obstacles[name] = (
                    f"the cost's other terms keep the MPC itself {offset:.0%} of the range away, "
                    f"and integral action removes at most {INTEGRATOR_BAND:.0%}. Penalize the "
                    "change of an input instead of its size"
                )
    return {name: obstacles[name] for name in names if name in obstacles}


def _with_uncertain_sensors(system: System) -> dict[str, str]:
    """Finds the outputs that the readings do not fix once the constants are unknown too."""
    if not system.uncertain:
        return {}
    plant = Model(system.true_plant())
    unknown = [*system.states, *system.estimate, *system.uncertain]
    return {
        name: "its output follows from the readings only through an `uncertain` constant"
        for name, error in set_points(plant).items()
        if determining_readings(plant, system, error, unknown) is None
    }


def _offsets_of_mpc(mpc: MPC, system: System) -> np.ndarray:
    """Returns the MPC's largest offsets, as shares of the ranges, where no constraint is active."""
    model, scaling, errors = mpc.model, mpc.scaling, set_points(mpc.model)
    simulator = MPCSimulator(mpc, CostEvaluator(model), always_multistart=False)
    shares = [error / np.ptp(system.ranges[name]) for name, error in errors.items()]
    at_end = model.function("at_end", *shares, *[row.excess for row in model.rows])
    is_reference = np.arange(model.n_p) < len(system.references)
    signals = np.unique([np.where(is_reference, *each) for each in _OPERATING_POINTS], axis=0)
    low, high = model.split(model.box)[1]
    x, _, last_input = model.split(model.draw(generator(0), len(signals)))
    largest, steps = np.zeros(len(errors)), system.closed_loop.steps
    for start in model.join(x, low + signals * (high - low), last_input):
        run = simulator.run(start, steps, most=4 * steps)
        x, p, _ = model.split(run.points[-1:])
        u = run.trajectory.u[:, -1]
        offsets, excess = np.split(rowwise(at_end, x, u, p)[0], [len(errors)])
        least, most = model.input_bounds(p[0])
        room = np.minimum(u[0] - least, most - u[0]) / scaling.u_scale
        if run.converged and (np.append(room, -excess / scaling.rows) > _ACTIVE).all():
            largest = np.maximum(largest, np.abs(offsets))
    return largest
