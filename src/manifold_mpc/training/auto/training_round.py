"""One round of `auto`: from what the last stress test found to a better network."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np

from manifold_mpc.config.controllers import Joint
from manifold_mpc.features.dataset import Dataset
from manifold_mpc.seeds import generator
from manifold_mpc.simulation.baseline import noise_levels
from manifold_mpc.training.auto.context import School
from manifold_mpc.training.auto.falsifier import looks_bad
from manifold_mpc.training.auto.penalties import first_penalties, next_penalties
from manifold_mpc.training.auto.records import Round
from manifold_mpc.training.auto.rollback import contest
from manifold_mpc.training.data.curriculum import Curriculum
from manifold_mpc.training.data.demonstrations import Lessons
from manifold_mpc.training.data.disturbances import Surprises
from manifold_mpc.training.fit import closed_loop, imitation
from manifold_mpc.training.fit.offset_correction import anchor
from manifold_mpc.training.fit.policy_network import Student
from manifold_mpc.validation.robust.faults import beside
from manifold_mpc.validation.runs.comparison import compare
from manifold_mpc.validation.runs.monte_carlo import stress

_IMITATION_STEPS = 6  # for each step through the closed loop
_LEAD = 0.1  # less would let the line between two equally good sides wander off
_RARE = 1e-3  # a fault in a smaller share of the starts calls for finer steps, not a larger network
_RATE = 1e-3


@dataclass(frozen=True)
class Material:
    data: Dataset
    """The training rows."""
    held_out: Dataset
    phi: np.ndarray | None
    steps: int
    seed: int


def without_model(material: Material, most_weights: int | None) -> tuple[Student, Round]:
    """The best fit: it is widened for as long as that lowers the error on held-out rows."""
    data, held_out, steps = material.data, material.held_out, 2 * _IMITATION_STEPS * material.steps
    lessons, rng = Lessons.of(data), generator(material.seed, "network")
    student, actions = imitation.first_fit(data, held_out, lessons, material.phi, steps, rng)
    record = record_of(student, lessons, material, actions)
    while width := _wider(student, record):
        wider = imitation.imitate(student, lessons, data.interface, Joint(steps=steps), rng, width)
        found = record_of(
            wider, lessons, material, [*record.actions, f"widened it to {width} units"]
        )
        if not found.test_error < 0.9 * record.test_error:
            break
        student, record = wider, found
    if record.weights > (most_weights or np.inf):
        widths = (
            imitation.smaller(student, data.interface, most_weights or 0)[-1:] or imitation.SHAPES
        )
        fresh = imitation.reshaped(student, widths[0], rng)
        student = imitation.imitate(fresh, lessons, data.interface, Joint(steps=steps), rng)
        record = record_of(student, lessons, material, [*record.actions, "fitted a smaller one"])
    return student, record


def one_round(
    material: Material, school: School, student: Student | None, before: Sequence[Round]
) -> tuple[Student, Round]:
    """On a chaotic plant the closed loop's gradient does harm. After it has once, the policies
    lead; after it has twice, it is left out."""
    data, lessons, rng = material.data, school.lessons, generator(material.seed, "network")
    steps = int(material.steps * min(1 + len(before) / 2, 2))
    setbacks = sum(each.undone for each in before)
    fitting, rate, least = _IMITATION_STEPS * steps, _RATE, closed_loop.LEAST
    if student is None:
        free = np.isinf(school.practice.accountant.watched)
        ignored = list(compress(school.mpc.model.problem.all_states, free))
        student, actions = imitation.first_fit(
            data, material.held_out, lessons, material.phi, fitting, rng, ignored
        )
        student = first_penalties(student, school)
    else:
        last = before[-1]
        if all(each.is_near for each in last.findings):
            steps = material.steps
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
            student = imitation.imitate(student, lessons, data.interface, recipe, rng, width)
            actions.append(f"widened the network to {width} units" if width else "fitted it anew")
    trained = None
    if setbacks < 2 and (before or not _flawless(student, school)):
        # Without a limit to keep, there is no reason yet to stray far from the MPC's own moves.
        # Bolder ones pay on the model, but spoil the later moves, and cost dearly on another plant.
        near = not student.penalties.any() and (not before or school.chain)
        lead = 2.0 if setbacks or near else _LEAD
        trained = through_the_loop(student, material, school, steps, rate, lead, least, rng)
        actions.append(f"trained through the closed loop for {steps:,} steps")
    trouble = partial(trouble_of, school=school)
    student, notes, undone = contest(
        student, trained, trouble, anchoring(material, school), wary=bool(setbacks)
    )
    record = record_of(student, lessons, material, actions + notes)
    return student, record.model_copy(update={"undone": undone})


def anchoring(material: Material, school: School) -> Callable[[Student], Student] | None:
    """None if the MPC was never seen at rest."""
    lessons, interface = school.lessons, material.data.interface
    if not lessons.at_rest.any():
        return None
    return partial(anchor, lessons=lessons, interface=interface, moves=school.moves)


def through_the_loop(
    student: Student,
    material: Material,
    school: School,
    steps: int,
    rate: float,
    lead: float,
    least: float,
    rng: np.random.Generator,
    lessons: Lessons | None = None,
) -> Student:
    """`lessons` replace the MPC's policies as what it keeps near to."""
    practice, model, (length, step) = school.practice, school.mpc.model, school.step(student)
    noise = np.append(noise_levels(model, school.closed_loop), school.view.noise)
    surprises = None
    if school.chain:
        drawing = generator(material.seed, "surprises")
        surprises = Surprises.record(school.chain, school.driver(student), drawing)
    course = closed_loop.Course(
        step,
        school.loop(student),
        practice.yardstick.mean,
        length,
        noise,
        least,
        surprises,
        length * school.pays_at_rest,
    )
    starts = Curriculum(model, school.region, school.lessons, school.hard, generator(material.seed))
    interface = material.data.interface
    return closed_loop.train(
        student, course, starts, lessons or school.lessons, interface, steps, rate, lead, rng
    )


def trouble_of(student: Student, school: School) -> float:
    """On the practice starts: the excess cost, plus the share of runs that go wrong. No solves."""
    practice = school.practice
    own = stress(school.loop(student), practice.survey.points, practice.steps)
    found = compare(practice, own, practice.sample.tolist())
    trouble = np.mean(np.clip(found.ratio, 1, 2) - 1) + np.mean(looks_bad(practice, own))
    if chain := school.chain:
        runs = chain.run(chain.sample, school.driver(student))
        trouble += np.mean(np.clip(beside(chain, chain.sample, runs).ratio, 1, 2) - 1)
    return float(trouble)


def _flawless(student: Student, school: School) -> bool:
    """Imitation alone uses a tenth of the goal's allowance, and no limit calls for a margin."""
    practice = school.practice
    own = stress(school.loop(student), practice.survey.points, practice.steps)
    worst = compare(practice, own, practice.sample.tolist()).ratio.max()
    close = worst - 1 <= (practice.goal.worst_cost_ratio - 1) / 10
    return bool(close and not student.penalties.any() and not looks_bad(practice, own).any())


def record_of(student: Student, lessons: Lessons, material: Material, actions: list[str]) -> Round:
    data, held_out = material.data, material.held_out
    return Round(
        actions=actions,
        weights=imitation.weights(student, data.interface),
        policies=len(lessons.x),
        train_error=imitation.error(student, data.interface, data.x, data.policy),
        test_error=imitation.error(student, data.interface, held_out.x, held_out.policy),
    )


def _wider(student: Student, record: Round) -> int | None:
    """The fit is the limit if rows that it never saw are hardly worse than those that it did."""
    width = student.sizes[1] * 3 // 2
    return (
        width if width <= imitation.WIDEST and record.test_error < 2 * record.train_error else None
    )
