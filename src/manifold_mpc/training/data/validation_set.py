"""What is solved before the first round of `auto`."""

import numpy as np

from manifold_mpc.mpc.solver import MPC
from manifold_mpc.simulation.costs import Accountant
from manifold_mpc.simulation.mpc_rollouts import Pilot
from manifold_mpc.training.data.demonstrations import Notes, take_notes
from manifold_mpc.training.data.perturbed_states import more_rests, sidestep
from manifold_mpc.validation.runs.test_set import Survey, draw_starts, survey


def practise(
    mpc: MPC, starts: int, sample: int, steps: int, rng: np.random.Generator
) -> tuple[Survey, Notes]:
    tried = draw_starts(mpc, starts, rng)
    found, courses = survey(mpc, tried, sample, steps, thorough=False)
    beside = sidestep(mpc, courses, 2 * starts, rng)
    courses += more_rests(
        Pilot(mpc, Accountant(mpc.model, found.extent[0]), thorough=False),
        mpc.model,
        courses,
        steps,
        rng,
    )
    return found, take_notes(mpc.model, tried, courses, beside)
