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
from manifold_mpc.training.auto.context import TrainingContext
from manifold_mpc.training.auto.falsifier import looks_bad
from manifold_mpc.training.auto.penalties import first_penalties, next_penalties
from manifold_mpc.training.auto.records import Round
from manifold_mpc.training.auto.rollback import contest
from manifold_mpc.training.data.curriculum import Curriculum
from manifold_mpc.training.data.demonstrations import Demonstrations
from manifold_mpc.training.data.disturbances import RecordedDisturbances
from manifold_mpc.training.fit import closed_loop, imitation
from manifold_mpc.training.fit.offset_correction import anchor
from manifold_mpc.training.fit.policy_network import PolicyNetwork
from manifold_mpc.validation.robust.faults import compare_output_feedback
from manifold_mpc.validation.runs.comparison import compare
from manifold_mpc.validation.runs.monte_carlo import monte_carlo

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


def without_model(material: Material, most_weights: int | None) -> tuple[PolicyNetwork, Round]:
    """The best fit: it is widened for as long as that lowers the error on held-out rows."""
    data, held_out, steps = material.data, material.held_out, 2 * _IMITATION_STEPS * material.steps
    demonstrations, rng = Demonstrations.of(data), generator(material.seed, "network")
    student, actions = imitation.first_fit(data, held_out, demonstrations, material.phi, steps, rng)
    record = record_of(student, demonstrations, material, actions)
    while width := _wider(student, record):
        wider = imitation.imitate(
            student, demonstrations, data.interface, Joint(steps=steps), rng, width
        )
        found = record_of(
            wider, demonstrations, material, [*record.actions, f"widened it to {width} units"]
        )
        if not found.test_error < 0.9 * record.test_error:
            break
        student, record = wider, found
    if record.weights > (most_weights or np.inf):
        widths = (
            imitation.smaller(student, data.interface, most_weights or 0)[-1:] or imitation.SHAPES
        )
        fresh = imitation.reshaped(student, widths[0], rng)
        student = imitation.imitate(fresh, demonstrations, data.interface, Joint(steps=steps), rng)
        record = record_of(
            student, demonstrations, material, [*record.actions, "fitted a smaller one"]
        )
    return student, record


def one_round(
    material: Material,
    context: TrainingContext,
    student: PolicyNetwork | None,
    before: Sequence[Round],
) -> tuple[PolicyNetwork, Round]:
    """On a chaotic plant the closed loop's gradient does harm. After it has once, the policies
    lead; after it has twice, it is left out."""
    data, demonstrations, rng = (
        material.data,
        context.demonstrations,
        generator(material.seed, "network"),
    )
    steps = int(material.steps * min(1 + len(before) / 2, 2))
    setbacks = sum(each.undone for each in before)
    fitting, rate, least = _IMITATION_STEPS * steps, _RATE, closed_loop.LEAST
    if student is None:
        free = np.isinf(context.baseline.evaluator.relevant_ranges)
        ignored = list(compress(context.mpc.model.problem.all_states, free))
        student, actions = imitation.first_fit(
            data, material.held_out, demonstrations, material.phi, fitting, rng, ignored
        )
        student = first_penalties(student, context)
    else:
        last = before[-1]
        if all(each.is_near for each in last.findings):
            steps = material.steps
        actions = [f"added {len(demonstrations.x) - last.policies:,} policies"]
        if repaired := sum(each.improved for each in last.findings):
            actions.append(f"repaired {repaired:,} that were local optima or took the other side")
        student = next_penalties(student, context, last, actions) if setbacks < 2 else student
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
            student = imitation.imitate(student, demonstrations, data.interface, recipe, rng, width)
            actions.append(f"widened the network to {width} units" if width else "fitted it anew")
    trained = None
    if setbacks < 2 and (before or not _flawless(student, context)):
        # Without a limit to keep, there is no reason yet to stray far from the MPC's own moves.
        # Bolder ones pay on the model, but spoil the later moves, and cost dearly on another plant.
        near = not student.penalties.any() and (not before or context.robust)
        lead = 2.0 if setbacks or near else _LEAD
        trained = through_the_loop(student, material, context, steps, rate, lead, least, rng)
        actions.append(f"trained through the closed loop for {steps:,} steps")
    trouble = partial(trouble_of, context=context)
    student, notes, undone = contest(
        student, trained, trouble, anchoring(material, context), wary=bool(setbacks)
    )
    record = record_of(student, demonstrations, material, actions + notes)
    return student, record.model_copy(update={"undone": undone})


def anchoring(
    material: Material, context: TrainingContext
) -> Callable[[PolicyNetwork], PolicyNetwork] | None:
    """None if the MPC was never seen at rest."""
    demonstrations, interface = context.demonstrations, material.data.interface
    if not demonstrations.at_steady_state.any():
        return None
    return partial(anchor, demonstrations=demonstrations, interface=interface, moves=context.moves)


def through_the_loop(
    student: PolicyNetwork,
    material: Material,
    context: TrainingContext,
    steps: int,
    rate: float,
    lead: float,
    least: float,
    rng: np.random.Generator,
    demonstrations: Demonstrations | None = None,
) -> PolicyNetwork:
    """`lessons` replace the MPC's policies as what it keeps near to."""
    baseline, model, (length, step) = context.baseline, context.mpc.model, context.step(student)
    noise = np.append(noise_levels(model, context.closed_loop), context.view.noise)
    disturbances = None
    if context.robust:
        drawing = generator(material.seed, "surprises")
        disturbances = RecordedDisturbances.record(
            context.robust, context.feedback(student), drawing
        )
    course = closed_loop.RolloutSetup(
        step,
        context.loop(student),
        baseline.cost_scale.mean,
        length,
        noise,
        least,
        disturbances,
        length * context.pays_at_steady_state,
    )
    starts = Curriculum(
        model, context.region, context.demonstrations, context.hard, generator(material.seed)
    )
    interface = material.data.interface
    return closed_loop.train(
        student,
        course,
        starts,
        demonstrations or context.demonstrations,
        interface,
        steps,
        rate,
        lead,
        rng,
    )


def trouble_of(student: PolicyNetwork, context: TrainingContext) -> float:
    """On the practice starts: the excess cost, plus the share of runs that go wrong. No solves."""
    baseline = context.baseline
    own = monte_carlo(context.loop(student), baseline.test_set.points, baseline.steps)
    found = compare(baseline, own, baseline.sample.tolist())
    trouble = np.mean(np.clip(found.ratio, 1, 2) - 1) + np.mean(looks_bad(baseline, own))
    if robust := context.robust:
        runs = robust.run(robust.sample, context.feedback(student))
        trouble += np.mean(
            np.clip(compare_output_feedback(robust, robust.sample, runs).ratio, 1, 2) - 1
        )
    return float(trouble)


def _flawless(student: PolicyNetwork, context: TrainingContext) -> bool:
    """Imitation alone uses a tenth of the goal's allowance, and no limit calls for a margin."""
    baseline = context.baseline
    own = monte_carlo(context.loop(student), baseline.test_set.points, baseline.steps)
    worst = compare(baseline, own, baseline.sample.tolist()).ratio.max()
    close = worst - 1 <= (baseline.goal.worst_cost_ratio - 1) / 10
    return bool(close and not student.penalties.any() and not looks_bad(baseline, own).any())


def record_of(
    student: PolicyNetwork, demonstrations: Demonstrations, material: Material, actions: list[str]
) -> Round:
    data, held_out = material.data, material.held_out
    return Round(
        actions=actions,
        weights=imitation.weights(student, data.interface),
        policies=len(demonstrations.x),
        train_error=imitation.error(student, data.interface, data.x, data.policy),
        test_error=imitation.error(student, data.interface, held_out.x, held_out.policy),
    )


def _wider(student: PolicyNetwork, record: Round) -> int | None:
    """The fit is the limit if rows that it never saw are hardly worse than those that it did."""
    width = student.sizes[1] * 3 // 2
    return (
        width if width <= imitation.WIDEST and record.test_error < 2 * record.train_error else None
    )
