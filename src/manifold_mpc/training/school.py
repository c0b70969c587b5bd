"""What the jobs of `auto` share: the plant, the MPC's practice runs, and all that was solved."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from manifold_mpc.config.evaluation import ClosedLoop, Goal
from manifold_mpc.features.dataset import Dataset
from manifold_mpc.features.move_set import move_set
from manifold_mpc.features.view import View
from manifold_mpc.judging.court import Rigging
from manifold_mpc.judging.reference import Reference
from manifold_mpc.judging.survey import Survey
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.simulation.drivers import Driver, explicit
from manifold_mpc.simulation.explicit import Loop
from manifold_mpc.training.journal import strict
from manifold_mpc.training.lessons import Lessons, Notes, feasible_region
from manifold_mpc.training.student import Student


class School:
    def __init__(
        self,
        mpc: MPC,
        view: View,
        data: Dataset,
        goal: Goal,
        closed_loop: ClosedLoop,
        surveys: Sequence[Path],
        notes: Sequence[Path],
        rigging: Rigging | None = None,
    ) -> None:
        """Raises NoReference if the MPC gives nothing to compare with."""
        self.mpc, self.view, self.closed_loop, self._interface = (
            mpc,
            view,
            closed_loop,
            data.interface,
        )
        self.practice = Reference(mpc, Survey.load(surveys), closed_loop.steps, strict(goal))
        solved = Notes.load(notes)
        self.lessons = Lessons.of(data).with_notes(solved, view, mpc.model)
        self.region = feasible_region(mpc.model, solved)
        self.hard = np.vstack([each.hard for each in solved[-4:]])
        self.moves, _ = move_set(mpc.model, view.variables)
        self.chain = rigging.chain(mpc, self.practice) if rigging else None
        self._estimator = rigging.estimator(mpc, view) if rigging else None

    def driver(self, student: Student) -> Driver:
        return explicit(self.controller(student), self.view, self._interface, self._estimator)

    def controller(self, student: Student) -> Controller:
        return Controller(student.layers, self._interface, {}, move_set=self.moves)

    def loop(self, student: Student) -> Loop:
        return Loop(
            self.practice.accountant, self.controller(student), self.view, self._interface.region
        )
