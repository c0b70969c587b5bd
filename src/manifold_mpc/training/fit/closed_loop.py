"""Training the network on the MPC's own cost, through the model, from starts that need no solve."""

from dataclasses import dataclass, replace

import numpy as np

from manifold_mpc.config.controllers import Joint
from manifold_mpc.nn.optimizers import Soap
from manifold_mpc.nn.perceptron import Perceptron, columns
from manifold_mpc.progress import progress
from manifold_mpc.regressors import joint
from manifold_mpc.runtime.interface import Interface
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.training.data.curriculum import RUNS, Curriculum
from manifold_mpc.training.data.demonstrations import Demonstrations
from manifold_mpc.training.data.disturbances import RecordedDisturbances
from manifold_mpc.training.fit.imitation import examples, network_of
from manifold_mpc.training.fit.policy_network import PolicyNetwork
from manifold_mpc.training.fit.step import Step

_IMITATION = (
    0.02  # the policies' weight beside the closed loop's, which keeps the later moves right
)
LEAST = 3e-3
_CAP = 100.0  # on a run's adjoint, so that one that blows up cannot own the gradient
_NOISY = 8  # every so-manyth run has the closed loop's noise, and no penalty for what that does
_VARIED = slice(1, None, 4)  # the runs that meet the surprises of the whole chain, if there is one


@dataclass(frozen=True)
class RolloutSetup:
    """All that stays the same over a round's iterations."""

    step: Step
    loop: NominalLoop
    mean_cost: float
    """Of the MPC's runs, above their floor."""
    length: int
    noise: np.ndarray
    """The standard deviations on the states, then on the measurements."""
    least: float = LEAST
    """The share of `mean_cost` below which a run gains no more weight for being cheap."""
    disturbances: RecordedDisturbances | None = None
    tail: int = 0
    """Steps for which a run is taken to stay at its end, to price the state that it leaves."""


@np.errstate(all="ignore")
def train(
    student: PolicyNetwork,
    course: RolloutSetup,
    curriculum: Curriculum,
    demonstrations: Demonstrations,
    interface: Interface,
    iterations: int,
    rate: float,
    lead: float,
    rng: np.random.Generator,
) -> PolicyNetwork:
    """The policies' gradient is scaled to at least `lead` times the size of the closed loop's."""
    network = network_of(student, rng)
    imitation = joint.Imitation(*examples(student, demonstrations, interface), None, Joint())
    optimizer, usual, imitating = Soap(network), 0.0, 0.0
    for iteration in progress(range(1, iterations + 1), "closed-loop steps"):
        curriculum.report(_backward(network, course, curriculum.draw(), curriculum.rng))
        if not np.isfinite(size := _norm(network)):
            continue
        usual = usual or size
        own = network.gradient * min(1, 2 * usual / (size + 1e-30))
        usual += 0.05 * (min(size, 2 * usual) - usual)
        imitation.backward(network, rng)
        imitating += 0.05 * (_norm(network) - imitating)
        weight = max(_IMITATION, lead * usual / (imitating + 1e-30))
        network.gradient += own / weight
        optimizer.step(rate * joint.schedule(iteration / iterations))
    return replace(student, body=network.export())


def _norm(network: Perceptron) -> float:
    return float(np.linalg.norm(network.gradient))


def _backward(
    network: Perceptron,
    course: RolloutSetup,
    points: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Sets the network's gradient to that of the runs, and returns each run's penalty.

    Half of a run's weight is that in the mean cost ratio, and half is that in its own ratio.
    """
    model = course.loop.model
    kicks, points = np.zeros((course.length, RUNS, model.n_x + model.n_p)), points.copy()
    if course.disturbances:
        points[_VARIED], kicks[:, _VARIED] = course.disturbances.draw(rng, RUNS // 4, course.length)
    step, z, n_u = course.step, course.loop.initialize(points), model.n_u
    scales, z = np.pad(course.loop.scales(z), (0, step.extra)), np.pad(z, ((0, 0), (0, step.extra)))
    width, noise = z.shape[1], np.zeros((course.length, RUNS, len(course.noise)))
    noise[:, ::_NOISY] = course.noise * rng.standard_normal(noise[:, ::_NOISY].shape)
    if (sensors := course.noise[model.n_x :]).any():  # every real run has these
        noise[:, :, -len(sensors) :] = sensors * rng.standard_normal(
            (course.length, RUNS, len(sensors))
        )
    noise[:, :, : model.n_x] += kicks[:, :, : model.n_x]
    noise = np.concatenate([noise, kicks[:, :, model.n_x :]], axis=2)
    features, sums, records = step.begin(z), np.empty((course.length, RUNS, 2)), []
    for k in range(course.length):
        v = np.ascontiguousarray(network(features.T, n_u)[0].T, float)
        found, call = step.forward(z, v, noise[k])
        records.append((network.tape, call))
        z, features = found[:, :width].copy(), found[:, width:-2]
        sums[k] = found[:, -2:]
    end = step.end(z)
    sums = np.nan_to_num(sums, nan=1e30, posinf=1e30)
    penalty = sums[:, :, 1].sum(axis=0) + np.nan_to_num(end[:, 1], nan=1e30, posinf=1e30)
    penalty[::_NOISY] = 0
    mean, own = course.mean_cost, (sums[:, :, 0] - sums[:, :, 0].min(axis=0)).sum(axis=0)
    seed = np.zeros((RUNS, found.shape[1]))
    seed[:, -2] = 0.5 / np.maximum(mean, own / 5) + 0.5 / (own + course.least * mean)
    seed[:, -1] = (penalty > 0) / (1 + penalty / 10)
    seed[:, :width] = seed[:, -2:-1] * end[:, 2 : 2 + width] + seed[:, -1:] * end[:, 2 + width :]
    norms = np.append(scales, np.ones(n_u)) ** 2
    for k in reversed(range(course.length + course.tail)):
        tape, call = records[min(k, course.length - 1)]
        if k == course.length - 1:  # the tail gives only the gradient at the run's end
            network.gradient[:] = 0
        slopes = step.adjoint(call, seed)
        sizes = np.sqrt(slopes**2 @ norms)
        slopes *= (_CAP / np.maximum(sizes, _CAP))[:, None]
        slopes[~np.isfinite(sizes)] = 0
        seed[:, :width] = slopes[:, :width]
        seed[:, width:-2] = network.accumulate(tape, columns(slopes[:, width:])).T
    network.gradient /= RUNS
    penalty[_VARIED] *= (
        course.disturbances is None
    )  # these did not start where the curriculum thinks
    return penalty
