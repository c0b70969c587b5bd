"""What is solved before the first round of `auto`."""

import numpy as np

from manifold_mpc.judging.survey import Survey, draw_starts, survey
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.simulation.accounts import Accountant
from manifold_mpc.simulation.implicit import Pilot
from manifold_mpc.training.lessons import Notes, take_notes
from manifold_mpc.training.sidesteps import more_rests, sidestep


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
