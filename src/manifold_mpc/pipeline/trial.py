"""A quick trial of one system, for `manifold-mpc check`."""

from manifold_mpc.config.system import System
from manifold_mpc.mpc.model import Model
from manifold_mpc.mpc.preparation import choose_scheme
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.policies.logs.description import describe
from manifold_mpc.policies.logs.importing import import_policies
from manifold_mpc.seeds import generator
from manifold_mpc.simulation.baseline import feasible_start


def trial(system: System) -> str:
    """Reads all of the data file, if there is one, and solves one problem, if there is a model."""
    lines = []
    if system.data:
        imported = import_policies(system, system, system.sampling.test_share, generator(0))
        lines += [*describe(imported, system), *imported.notes]
    if system.has_model:
        model = Model(system)
        with MPC(model, choose_scheme(model, pilots=0)) as mpc:
            point, solution = feasible_start(mpc, generator(0))
        at, move = (
            ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, values, strict=True))
            for names, values in ((system.point, point), (system.inputs, solution.policy[0]))
        )
        lines.append(f"solved at {at}: first move {move}, cost {solution.cost:.4g}")
    return "\n  ".join(lines)
