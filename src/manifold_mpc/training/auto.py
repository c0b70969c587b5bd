"""One round of `auto`: from what the last stress test found to a better network."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from manifold_mpc.config.controllers import Joint
from manifold_mpc.features.dataset import Dataset
from manifold_mpc.features.move_set import projectable
from manifold_mpc.judging.comparison import compare
from manifold_mpc.judging.stress import stress
from manifold_mpc.mpc.limits import name_of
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
from manifold_mpc.training.school import School
from manifold_mpc.training.student import Student

_MARGIN, _WIDEST_MARGIN, _PENALTY = 4e-3, 0.04, 30.0
_IMITATION_STEPS = 6  # for each step through the closed loop
_RARE = 1e-3  # a fault in a smaller share of the starts calls for finer steps, not a larger network
_LONGEST_RUN, _RATE = 60, 2e-3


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
    data, lessons, rng = material.data, school.lessons, torch.Generator().manual_seed(material.seed)
    steps = int(material.steps * min(1 + len(before) / 2, 2))
    rate = _RATE
    if student is None:
        student, actions = imitating.first_fit(
            data, material.held_out, lessons, material.phi, _IMITATION_STEPS * steps, rng
        )
        student = _first_penalties(student, school)
    else:
        last = before[-1]
        actions = [f"added {len(lessons.x) - last.policies:,} policies"]
        if repaired := sum(each.improved for each in last.findings):
            actions.append(f"repaired {repaired:,} that were local optima or took the other side")
        student = _next_penalties(student, school, last, actions)
        common = np.mean([each.bad_share for each in last.findings]) > _RARE
        rate = _RATE if common or "mean" in last.faults else _RATE / 2
        # One round may fail for want of data. A second that does shows what the network can hold.
        width = (
            _wider(student, last) if (len(before) > 1 and common) or "mean" in last.faults else None
        )
        if width or (last.worst("cost_ratio") or 1) > 1.05:
            recipe = Joint(steps=_IMITATION_STEPS * steps, rate=5e-3)
            student = imitating.imitate(student, lessons, data.interface, recipe, rng, width)
            actions.append(f"widened the network to {width} units" if width else "fitted it anew")
    length, ends = _run_length(school)
    step = Step(school.mpc, school.practice.accountant, school.view, student, ends)
    noise = np.append(noise_levels(school.mpc.model, school.closed_loop), school.view.noise)
    course = rollouts.Course(
        step, school.loop(student), 1e3 * school.practice.yardstick.least, length, noise
    )
    model, draws = school.mpc.model, generator(material.seed)
    curriculum = Curriculum(model, school.region, lessons, school.hard, draws)
    trained = rollouts.train(student, course, curriculum, lessons, data.interface, steps, rate, rng)
    candidates = {f"trained through the closed loop for {steps:,} steps": trained}
    if lessons.at_rest.any():
        candidates = {
            f"{text}, and set its rest to the MPC's": anchor(
                each, lessons, data.interface, school.moves
            )
            for text, each in candidates.items()
        } | candidates
        student = anchor(student, lessons, data.interface, school.moves)
    candidates["undid the training through the closed loop, which made it worse"] = student
    text = _first_sound(candidates, school)
    return candidates[text], _record(candidates[text], lessons, material, [*actions, text])


def _first_sound(candidates: dict[str, Student], school: School) -> str:
    """The first that is not clearly worse than another, on the MPC's practice runs."""
    practice, scores = school.practice, {}
    for text, student in candidates.items():
        points = practice.survey.points
        own = stress(school.loop(student), practice.accountant, points, practice.steps, False)
        found = compare(practice, own, practice.sample.tolist())
        ratio = np.mean(np.clip(found.ratio, 1, 3))
        scores[text] = (
            ratio - 1 + np.mean(found.overstep > practice.allowed) + np.mean(found.restless)
        )
    return next(text for text, score in scores.items() if score <= 2 * min(scores.values()) + 0.005)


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


def _first_penalties(student: Student, school: School) -> Student:
    """None where projection keeps a limit, or where the MPC too often pays a soft limit's price."""
    practice, model = school.practice, school.mpc.model
    broken = practice.survey.planned / practice.accountant.sizes > practice.allowed
    watched = broken.mean(axis=0) < 0.1
    watched[list(projectable(model, school.view.variables))] = False
    return replace(student, margins=_MARGIN * watched, penalties=_PENALTY * watched)


def _next_penalties(student: Student, school: School, last: Round, actions: list[str]) -> Student:
    """Limits that were broken are kept further off. If only the cost is wrong, all come closer."""
    found = [each.oversteps for each in last.findings if each.oversteps]
    if not found:
        return student
    model, oversteps = school.mpc.model, np.max(found, axis=0)
    if not (broken := oversteps > school.practice.allowed).any():
        return replace(
            student, margins=student.margins * (0.5 if {"mean", "worst"} & set(last.faults) else 1)
        )
    names = dict.fromkeys(f"`{name_of(model, model.rows[i])}`" for i in np.flatnonzero(broken))
    actions.append(f"raised the penalty on {', '.join(names)}")
    growth = _MARGIN / 4 if "mean" in last.faults else _MARGIN / 2 + student.margins + oversteps
    margins = student.margins + broken * growth
    if (last.worst("cost_ratio") or 1) - 1 < (school.practice.goal.cost_ratio - 1) / 2:
        margins += student.margins  # there is cost to spare, and the next fault may be elsewhere
    penalties = np.where(
        broken, np.clip(2 * student.penalties, _PENALTY, 10 * _PENALTY), student.penalties
    )
    return replace(student, margins=np.minimum(margins, _WIDEST_MARGIN), penalties=penalties)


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
