"""One round of distillation: a bisection over the sizes of the network.

The large network, or teacher, stands in for the MPC. The small one learns the first control input
alone, which is all that the C code computes. What this search finds is then falsified like the
network of any other round.
"""

import math
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from manifold_mpc.compiler import CompilerError
from manifold_mpc.config.controllers import Joint
from manifold_mpc.export.c.source import generate_c, write_c
from manifold_mpc.export.verification import timing
from manifold_mpc.nn.architecture import bottleneck_of
from manifold_mpc.progress import log
from manifold_mpc.seeds import generator, thin
from manifold_mpc.training.auto.records import Candidate, Finding, Round
from manifold_mpc.training.auto.sequence import best_of
from manifold_mpc.training.auto.trainer import Trainer
from manifold_mpc.training.auto.tuning import COUNTEREXAMPLE_SEARCH, DISTILLATION
from manifold_mpc.training.data.demonstrations import within_box
from manifold_mpc.training.distillation.assessment import Assessment
from manifold_mpc.training.distillation.labels import teachers_demonstrations
from manifold_mpc.training.fit.closed_loop import ClosedLoopSettings
from manifold_mpc.training.fit.imitation import imitate
from manifold_mpc.training.fit.policy_network import PolicyNetwork
from manifold_mpc.training.fit.tuning import NETWORK

_TIMED_ROWS = 300


@dataclass(frozen=True)
class Distillation:
    """The result of a round of distillation."""

    smaller: tuple[PolicyNetwork, Round] | None
    tried: list[Candidate]
    against_teacher: Finding | None
    """Counterexamples to the teacher that the search came across."""


def distil(trainer: Trainer, teacher: PolicyNetwork, earlier: Sequence[Round]) -> Distillation:
    """Bisects the shapes between the teacher's and the largest that an earlier round rejected."""
    goal, interface = trainer.context.goal, trainer.context.interface
    teachers_round = earlier[best_of(earlier, goal)]
    search = _Search(trainer, teacher, teachers_round)
    must_shrink = teachers_round.is_too_large(goal)
    if not must_shrink and (finding := search.assessment.counterexamples(teacher)):
        return Distillation(None, [], finding)

    most = goal.weights if must_shrink and goal.weights else teachers_round.weights - 1
    shapes = teacher.shapes_within(most, interface)
    rejected = max((each.weights for each in earlier if each.distilled), default=0)
    low, high = len(teacher.shapes_within(rejected, interface)), len(shapes)
    if must_shrink:  # the largest shape that is allowed gets another try
        low = min(low, max(high - 1, 0))
    tried = [] if rejected else [search.describe(teacher, promising=True)]
    best = None
    while low < high:
        middle = (low + high) // 2
        last_resort = must_shrink and best is None and middle == len(shapes) - 1
        network, promising = search.train(shapes[middle], last_resort)
        tried.append(search.describe(network, promising))
        if promising or last_resort:
            best = network
        low, high = (low, middle) if promising else (middle + 1, high)

    against_teacher = search.assessment.counterexamples(teacher)
    if best is None:
        return Distillation(None, tried, against_teacher)
    finding = search.assessment.counterexamples(best)
    action = f"distilled it into {len(best.hidden)} layer(s) of {best.hidden[0]} units"
    best = best.with_later_inputs_of(search.for_later_inputs(depth=len(best.hidden)))
    record = trainer.record(best, [action])
    record = record.model_copy(update={"distilled": True, "findings": [finding] if finding else []})
    return Distillation((best, record), tried, against_teacher)


class _Search:
    """Trains small networks on the labels of one teacher."""

    def __init__(self, trainer: Trainer, teacher: PolicyNetwork, record: Round) -> None:
        self._trainer, self._context, self._teacher = trainer, trainer.context, teacher
        self._rng = generator(trainer.inputs.seed, "shrinking")
        curriculum = self._context.curriculum(teacher, self._rng)
        for_training, for_testing = (
            np.vstack([curriculum.draw() for _ in range(DISTILLATION.batches)]) for _ in range(2)
        )
        self._labels = teachers_demonstrations(
            teacher, self._context, for_training, trainer.rollout_length, self._rng
        )
        self._first_inputs = replace(self._labels, policy=self._labels.policy[:, :1])
        self.assessment = Assessment(
            self._context, teacher, record, self._valid(for_testing), self._rng
        )

    def train(self, hidden: Sequence[int], last_resort: bool) -> tuple[PolicyNetwork, bool]:
        """Returns a network of this shape, and whether it seems to meet the strict goal."""
        context, rng, steps = self._context, self._rng, self._trainer.inputs.steps
        untrained = self._teacher.first_input_only(context.model.n_u).reshaped(hidden, rng)
        settings = Joint(
            steps=math.ceil(DISTILLATION.imitation_steps * steps),
            batch=DISTILLATION.imitation_batch,
            rate=DISTILLATION.imitation_rate,
        )
        imitated = imitate(untrained, self._first_inputs, context.interface, settings, rng)
        best, usage = self._with_best_offset(imitated)
        finetuned = best
        finetuning = ClosedLoopSettings(
            steps=math.ceil(DISTILLATION.closed_loop_steps * steps),
            rate=DISTILLATION.rate,
            imitation_ratio=DISTILLATION.imitation_ratio,
        )
        for max_usage in DISTILLATION.max_usages:
            if usage <= 1 or not (last_resort or usage < max_usage):
                break
            finetuned = self._trainer.finetune(finetuned, finetuning, rng, self._first_inputs)
            network, its_usage = self._with_best_offset(finetuned)
            if its_usage < usage:
                best, usage = network, its_usage
        log.info(f"{list(hidden)} units take {usage:.2g} of the allowance")
        return best, usage <= 1

    def for_later_inputs(self, depth: int) -> PolicyNetwork:
        """Returns a network of this depth that gives the teacher's whole policy."""
        teacher = self._teacher
        if (
            len(teacher.hidden) == depth
            and teacher.heads == 1
            and bottleneck_of(teacher.body) is None
        ):
            return teacher
        untrained = teacher.reshaped([NETWORK.width] * depth, self._rng, heads=1)
        settings = Joint(steps=DISTILLATION.later_input_steps * self._trainer.inputs.steps)
        return imitate(untrained, self._labels, self._context.interface, settings, self._rng)

    def describe(self, network: PolicyNetwork, promising: bool) -> Candidate:
        """Measures a network's size, its time in C and its cost, for the report."""
        x = self._labels.x[thin(len(self._labels.x), _TIMED_ROWS)]
        with tempfile.TemporaryDirectory() as folder:
            code = generate_c("trial", self._context.controller(network), x, "float")
            write_c(code, Path(folder, "controller"))
            try:
                seconds = np.median(timing.run(Path(folder, "controller.c"), "trial", x).seconds)
            except CompilerError:
                seconds = None
        return Candidate(
            widths=network.hidden,
            weights=network.count_weights(self._context.interface),
            c_seconds=seconds,
            cost_ratio=self.assessment.cost_ratio(network),
            promising=promising,
        )

    def _valid(self, points: np.ndarray) -> np.ndarray:
        """Returns initial states that a verdict speaks of, which not all of a curriculum's are."""
        context, rng = self._context, self._rng
        if not context.model.reachable:
            return within_box(context.model, points)
        fresh = context.region.draw(rng, len(points))
        towards = fresh[: len(fresh) // COUNTEREXAMPLE_SEARCH.near_steady_state_divisor]
        near_steady_state = context.demonstrations.near_steady_state(context.model, towards, rng)
        return rng.permutation(np.vstack([fresh, near_steady_state]))

    def _with_best_offset(self, network: PolicyNetwork) -> tuple[PolicyNetwork, float]:
        """Returns the network with the offset correction unless that spoils it, and its usage."""
        correct_offset = self._trainer.correct_offset
        corrected = correct_offset(network) if correct_offset else network
        usage = self.assessment.usage(corrected)
        if correct_offset and 1 < usage < DISTILLATION.max_usages[0]:
            uncorrected_usage = self.assessment.usage(network)
            if uncorrected_usage <= usage:
                return network, uncorrected_usage
        return corrected, usage
