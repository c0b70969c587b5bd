"""Checks the C code of the two large examples against do-mpc, on SciPy's integrator.

It first runs each example, unless its results are up to date. The noise-free runs are scored as in
independent.py. The exit code is 1 if a controller misses the default goal.
"""

import sys
from collections.abc import Callable
from pathlib import Path

from support.command_line import argument_parser, chosen, require_do_mpc, require_programs
from support.pdes import Pde, Rod, Tubular
from support.records import Row, csv_file, record, significant
from support.workflows import AUTO, build, read_table

import casadi as ca
import numpy as np

import manifold_mpc
from audit.exported import in_c
from audit.scores import COST_RATIO, VIOLATION, WORST_COST_RATIO

PLANTS = {"rod": Rod, "tubular": Tubular}
COMPARED, FURTHER, STEPS = 20, 100, 40
Law = Callable[[np.ndarray, bool], np.ndarray]  # a point, and whether a run begins -> the input


def rollout(pde: Pde, law: Law, initial_point: np.ndarray) -> tuple[np.ndarray, float]:
    """Returns a run's stage costs, and its largest constraint violation as a share of the bound."""
    plant, point = pde.plant(), initial_point.copy()
    stage_costs, violation = [], 0.0
    for step in range(STEPS):
        u = law(point, step == 0)
        if np.isnan(u).any():
            return np.full(STEPS, np.nan), np.nan
        stage_costs.append(float(pde.cost(ca.DM(point[:-1]), ca.DM(u), point[-1])))
        point[:-1] = plant(point[:-1], u)
        violation = max(violation, (point[:-1] / pde.upper_bounds).max() - 1)
    return np.array(stage_costs), violation


def check(name: str, file: Path, *, compared: int, further: int) -> tuple[Row, bool]:
    """Returns the figures of the independent check, and whether they meet the goal.

    do-mpc runs from the first `compared` initial states, and from each further one from which the
    controller violates a constraint.
    """
    pde = PLANTS[name]()
    measured = [[*pde.names, "r"].index(each) for each in manifold_mpc.load(file).variables]
    control, do_mpc = in_c(name, file.parent, inputs=2), pde.do_mpc()
    extra_costs, base_costs, violations = [], [], []
    for number, point in enumerate(pde.initial_points(compared + further)):
        costs, violation = rollout(pde, lambda x, _: control(x[None, measured])[0], point)
        if number < compared or not violation <= VIOLATION:
            mpc_costs, mpc_violation = rollout(pde, do_mpc, point)
            if np.isfinite(mpc_violation):
                extra_costs.append(costs.sum() - mpc_costs.sum())
                base_costs.append(mpc_costs.sum() - STEPS * mpc_costs.min())
                violations.append(violation - mpc_violation)
    mean = 1 + sum(extra_costs) / sum(base_costs)
    worst = 1 + np.max(extra_costs / np.maximum(base_costs, 1e-3 * np.mean(base_costs)))
    violating = sum(not violation <= VIOLATION for violation in violations)
    row = {
        "cost_ratio": f"{mean:.4f}",
        "worst_cost_ratio": f"{worst:.3f}",
        "violating_runs": violating,
    }
    return row, mean <= COST_RATIO and worst <= WORST_COST_RATIO and not violating


def sensor_figures(results: Path) -> Row:
    """Returns the chosen sensors, their error, and that of as many chosen by the other methods."""
    table = read_table(results, "sensors")
    choice = table[table["chosen"]].iloc[0]
    errors = table[table["count"] == choice["count"]].groupby("method")["error"].min()
    return {
        "sensors": ", ".join(choice["sensors"].replace(",", " ").split()),
        "sensor_error": significant(choice["error"], 2),
        "pca_qr_error": significant(errors["pca_qr"], 2),
        "even_error": significant(errors["even"], 2),
    }


def main() -> int:
    parser = argument_parser(__doc__)
    parser.add_argument("plants", nargs="*", metavar="PLANT", help="rod or tubular; default: both")
    options = parser.parse_args()
    plants, quick = chosen(parser, options.plants, PLANTS), options.quick
    require_programs("cc")
    require_do_mpc()
    outcomes = []
    for name in plants:
        results = build(f"examples/{name}.yaml", quick=quick)
        verdict = read_table(results, "verdicts").iloc[0]
        figures, meets_goal = check(
            name,
            results / name / "few" / AUTO,
            compared=1 if quick else COMPARED,
            further=0 if quick else FURTHER,
        )
        row = {"plant": name, "verdict": verdict["verdict"]} | figures | sensor_figures(results)
        row["false_alarm_percent"] = f"{100 * verdict['false_alarms']:.1f}"
        record(csv_file("large_plants", quick=quick), [row], key=["plant"])
        outcomes.append(meets_goal)
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
