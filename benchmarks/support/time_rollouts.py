"""Prints the processor time of four passes of validation's nominal runs.

time_rollouts.py CONTROLLER RUNS STEPS

It runs with either version of the project, whose modules have different names.
"""

import sys
import time
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

import manifold_mpc
from manifold_mpc.config.problem import Problem
from manifold_mpc.features.view import View


def _named(path: str) -> Any:
    module, _, name = path.rpartition(".")
    return getattr(import_module(f"manifold_mpc.{module}"), name)


def _simulation(controller: Any, runs: int, steps: int) -> Callable[[], object]:
    is_release = find_spec("manifold_mpc.judging") is not None
    model_class = _named("mpc.model.Model" if is_release else "model.model.Model")
    model = model_class(Problem(**controller.settings["problem"]))
    view, points = (
        View(model, list(model.problem.states)),
        model.draw(np.random.default_rng(0), runs),
    )
    if is_release:
        accountant = _named("simulation.accounts.Accountant")(model)
        loop = _named("simulation.explicit.Loop")(accountant, controller, view, model.box)
        return lambda: _named("judging.stress.stress")(loop, points, steps)

    # The network gets the projection that this version would deliver it with.
    input_set, _ = _named("synthesis.input_set.build_input_set")(model, view.variables)
    parts = controller.parts
    controller = type(controller)(parts.layers, parts.interface, {}, move_set=input_set)
    evaluator = _named("simulation.costs.CostEvaluator")(model)
    in_c = _named("export.verification.native.with_shared_code")(controller)
    loop = _named("simulation.nominal_loop.NominalLoop")(
        evaluator, controller, view, model.box, in_c
    )
    return lambda: _named("validation.runs.monte_carlo.monte_carlo")(loop, points, steps)


def main() -> None:
    simulate = _simulation(manifold_mpc.load(sys.argv[1]), *map(int, sys.argv[2:]))
    for _ in range(4):
        began = time.process_time()
        simulate()
        print(time.process_time() - began)


if __name__ == "__main__":
    main()
