"""The C code of both large examples against do-mpc on SciPy's integrator. Run the examples first.

It exits with 1 if a controller misses the goal. Noise-free runs are scored as in independent.py.
"""

import sys

from common import ROOT, header, row

import casadi as ca
import numpy as np
from audit.exported import in_c
from pdes import Pde, Rod, Tubular

import manifold_mpc

COMPARED, FURTHER, STEPS = 20, 100, 40


def check(name: str, pde: Pde) -> bool:
    folder = ROOT / "results" / name / name / "few/controllers/auto"
    saved, plant, rival = manifold_mpc.load(folder / "controller.npz"), pde.plant(), pde.do_mpc()
    seen, control = [[*pde.names, "r"].index(v) for v in saved.variables], in_c(name, folder, 2)

    def run(start: np.ndarray, ours: bool) -> tuple[np.ndarray, float]:
        """The stage costs, and the largest overstep as a share of the limit."""
        point, stages, over = start.copy(), [], 0.0
        for step in range(STEPS):
            u = control(point[None, seen])[0] if ours else rival(point, not step)
            if np.isnan(u).any():
                return np.full(STEPS, np.nan), np.nan
            stages.append(float(pde.cost(ca.DM(point[:-1]), ca.DM(u), point[-1])))
            point[:-1] = plant(point[:-1], u)
            over = max(over, (point[:-1] / pde.limits).max() - 1)
        return np.array(stages), over

    starts, extras, bases, overs = pde.starts(COMPARED + FURTHER), [], [], []
    for number, start in enumerate(starts):
        own, over = run(start, True)
        if number < COMPARED or not over <= 1e-3:
            theirs, allowed = run(start, False)
            if np.isfinite(allowed):
                extras.append(own.sum() - theirs.sum())
                bases.append(theirs.sum() - STEPS * theirs.min())
                overs.append(over - allowed)
    mean = 1 + sum(extras) / sum(bases)
    worst = 1 + np.max(np.divide(extras, np.maximum(bases, 1e-3 * np.mean(bases))))
    row(name, saved.verdict, len(extras), f"{mean:.4f}", f"{worst:.3f}", f"{np.max(overs):.2g}")
    return mean <= 1.01 and worst <= 1.05 and np.max(overs) <= 1e-3


if __name__ == "__main__":
    header("plant", "verdict", "runs compared", "cost ratio", "worst start", "largest overstep")
    sys.exit(not all([check("rod", Rod()), check("tubular", Tubular())]))
