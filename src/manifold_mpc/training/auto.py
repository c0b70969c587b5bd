"""One round of `auto`: from what the last stress test found to a better network."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import torch

from manifold_mpc.config.controllers import Joint
from manifold_mpc.features.dataset import Dataset
from manifold_mpc.judging.chain_faults import beside
from manifold_mpc.judging.comparison import compare
from manifold_mpc.judging.stress import stress
from manifold_mpc.runtime.layers import Affine
from manifold_mpc.seeds import generator
from manifold_mpc.simulation.baseline import noise_levels
from manifold_mpc.simulation.runs import Trace
from manifold_mpc.training import imitating, rollouts
from manifold_mpc.training.anchoring import anchor
from manifold_mpc.training.curriculum import Curriculum
from manifold_mpc.training.differentiable import Step
from manifold_mpc.training.journal import Round
from manifold_mpc.training.lessons import Lessons
from manifold_mpc.training.penalties import first_penalties, next_penalties
from manifold_mpc.training.probe import looks_bad
from manifold_mpc.training.school import School
from manifold_mpc.training.student import Student
from manifold_mpc.training.variations import Surprises

_IMITATION_STEPS = 6  # for each step through the closed loop
_LEAD = 0.1  # less would let the line between two equally good sides wander off
_RARE = 1e-3  # a fault in a smaller share of the starts calls for finer steps, not a larger network
_LONGEST_RUN, _RATE = 60, 1e-3


@dataclass(frozen=True)
class Material:
    data: Dataset
    """The training rows."""
    held_out: Dataset
    phi: np.ndarray | None
    steps: int
    seed: int


def without_model(material: Material) -> tuple[Student, Round]:
    """The best fit: it is widened for as long as that lowers the error on held-out rows."""
    data, held_out, steps = material.data, material.held_out, 2 * _IMITATION_STEPS * material.steps
    lessons, rng = Lessons.of(data), torch.Generator().manual_seed(material.seed)
    student, actions = imitating.first_fit(data, held_out, lessons, material.phi, steps, rng)
    record = _record(student, lessons, material, actions)
    while width := _wider(student, record):
        wider = imitating.imitate(student, lessons, data.interface, Joint(steps=steps), rng, width)
        found = _record(wider, lessons, material, [*record.actions, f"widened it to {width} units"])
        if not found.test_error < 0.9 * record.test_error:
            break
        student, record = wider, found
    return student, record


def one_round(
    material: Material, school: School, student: Student | None, before: Sequence[Round]
) -> tuple[Student, Round]:
    """On a chaotic plant the closed loop's gradient does harm. After it has once, the policies
    lead; after it has twice, it is left out."""
    data, lessons, rng = material.data, school.lessons, torch.Generator().manual_seed(material.seed)
    steps, setbacks = (
        int(material.steps * min(1 + len(before) / 2, 2)),
        sum(r.undone for r in before),
    )
    fitting, rate, least = _IMITATION_STEPS * steps, _RATE, rollouts.LEAST
    if student is None:
        free = np.isinf(school.practice.accountant.watched)
        ignored = list(compress(school.mpc.model.problem.all_states, free))
        student, actions = imitating.first_fit(
            data, material.held_out, lessons, material.phi, fitting, rng, ignored
        )
        student = first_penalties(student, school)
    else:
        last = before[-1]
        actions = [f"added {len(lessons.x) - last.policies:,} policies"]
        if repaired := sum(each.improved for each in last.findings):
            actions.append(f"repaired {repaired:,} that were local optima or took the other side")
        student = next_penalties(student, school, last, actions) if setbacks < 2 else student
        if any(each.faults == ["worst"] for each in before):  # as a rule, starts near the rest
            least /= 6
            actions.append("gave cheap runs more weight")
        common = np.mean([each.bad_share for each in last.findings]) > _RARE
        rate = _RATE / (2 if (common or "mean" in last.faults) and not setbacks else 3)
        # One round may fail for want of data. A second that does shows what the network can hold.
        too_small = (len(before) > 1 and common) or "mean" in last.faults
        width = _wider(student, last) if too_small else None
        if width or setbacks or (last.worst("cost_ratio") or 1) > 1.05:
            recipe = Joint(steps=fitting * (1 + bool(setbacks)), rate=1e-2 if setbacks else 5e-3)
            student = imitating.imitate(student, lessons, data.interface, recipe, rng, width)
            actions.append(f"widened the network to {width} units" if width else "fitted it anew")
    undone = False
    if setbacks < 2 and (before or not _flawless(student, school)):
        # Without a limit to keep, there is no reason yet to stray far from the MPC's own moves.
        # Bolder ones pay on the model, but spoil the later moves, and cost dearly on another plant.
        near = not student.penalties.any() and (not before or school.chain)
        lead = 2.0 if setbacks or near else _LEAD
        trained = _through_the_loop(student, material, school, steps, rate, lead, least, rng)
        own, plain = (_trouble(each, school) for each in (trained, student))
        undone = own > (plain if setbacks else 2 * plain + 0.005)
        student = student if undone else trained
        actions.append(f"trained through the closed loop for {steps:,} steps")
        actions += ["undid that, as it did harm"] * undone
    if lessons.at_rest.any():
        anchored = anchor(student, lessons, data.interface, school.moves)
        if _trouble(anchored, school) <= 1.2 * _trouble(student, school) + 0.002:
            student, actions = anchored, [*actions, "set its rest to the MPC's"]
    return student, _record(student, lessons, material, actions).model_copy(
        update={"undone": undone}
    )


def _through_the_loop(
    student: Student,
    material: Material,
    school: School,
    steps: int,
    rate: float,
    lead: float,
    least: float,
    rng: torch.Generator,
) -> Student:
    (length, ends), practice, model = _run_length(school), school.practice, school.mpc.model
    step = Step(school.mpc, practice.accountant, school.view, student, ends)
    noise = np.append(noise_levels(model, school.closed_loop), school.view.noise)
    surprises = None
    if school.chain:
        drawing = generator(material.seed, "surprises")
        surprises = Surprises.record(school.chain, school.driver(student), drawing)
    course = rollouts.Course(
        step, school.loop(student), practice.yardstick.mean, length, noise, least, surprises
    )
    starts = Curriculum(model, school.region, school.lessons, school.hard, generator(material.seed))
    interface = material.data.interface
    return rollouts.train(
        student, course, starts, school.lessons, interface, steps, rate, lead, rng
    )


def _trouble(student: Student, school: School) -> float:
    """On the practice starts: the excess cost, plus the share of runs that go wrong. No solves."""
    practice = school.practice
    own = stress(school.loop(student), practice.survey.points, practice.steps)
    found = compare(practice, own, practice.sample.tolist())
    trouble = np.mean(np.clip(found.ratio, 1, 2) - 1) + np.mean(looks_bad(practice, own))
    if chain := school.chain:
        runs = chain.run(chain.sample, school.driver(student))
        trouble += np.mean(np.clip(beside(chain, runs, chain.ideal(chain.sample)).ratio, 1, 2) - 1)
    return float(trouble)


def _flawless(student: Student, school: School) -> bool:
    """Imitation alone uses a tenth of the goal's allowance, and no limit calls for a margin."""
    practice = school.practice
    own = stress(school.loop(student), practice.survey.points, practice.steps)
    worst = compare(practice, own, practice.sample.tolist()).ratio.max()
    close = worst - 1 <= (practice.goal.worst_cost_ratio - 1) / 10
    return bool(close and not student.penalties.any() and not looks_bad(practice, own).any())


def _record(student: Student, lessons: Lessons, material: Material, actions: list[str]) -> Round:
    data, held_out = material.data, material.held_out
    affine = [layer for layer in student.body if isinstance(layer, Affine)]
    return Round(
        actions=actions,
        weights=sum(layer.weight.size + layer.bias.size for layer in affine),
        policies=len(lessons.x),
        train_error=imitating.error(student, data.interface, data.x, data.policy),
        test_error=imitating.error(student, data.interface, held_out.x, held_out.policy),
    )


def _wider(student: Student, record: Round) -> int | None:
    """The fit is the limit if rows that it never saw are hardly worse than those that it did."""
    width = student.sizes[1] * 3 // 2
    return (
        width if width <= imitating.WIDEST and record.test_error < 2 * record.train_error else None
    )


def _run_length(school: School) -> tuple[int, np.ndarray]:
    """Steps in which the MPC spends nearly all its cost, and how it then stands to each limit."""
    practice, horizon = school.practice, school.mpc.model.horizon
    starts, accountant = practice.survey.points[practice.usable], practice.accountant
    trace = Trace.joined(
        [practice[start].trace for start in practice.usable.tolist()], practice.steps
    )
    p = practice.p[practice.usable][:, None]
    stages = accountant(starts, p, trace).stages
    left = np.cumsum(np.abs(stages - stages[:, -1:])[:, ::-1], axis=1)[:, ::-1]
    spent = np.quantile((left > 1e-4 * left[:, :1]).sum(axis=1), 0.9)
    length = int(np.clip(1.2 * spent, max(horizon, 10), max(horizon, _LONGEST_RUN)))
    ends = accountant(starts, p, trace.lasting(length)).broken / accountant.sizes
    return length, np.nan_to_num(np.quantile(ends, 0.9, axis=0))
