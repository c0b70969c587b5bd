"""Fitting the network of `auto` to policies, and choosing its shape."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from manifold_mpc.config.controllers import Joint
from manifold_mpc.export.c.source import count_weights
from manifold_mpc.features.conditioning import condition
from manifold_mpc.features.dataset import Dataset
from manifold_mpc.nn.perceptron import Perceptron
from manifold_mpc.numerics import spread, standardizing
from manifold_mpc.regressors import joint, recovery
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.interface import Interface
from manifold_mpc.runtime.layers import Affine, Circle, Layer, Softsign, apply
from manifold_mpc.training.data.demonstrations import Demonstrations
from manifold_mpc.training.fit.policy_network import PolicyNetwork

WIDTH, WIDEST = 48, 108
SHAPES = [[4], [4, 4], [8, 8], [12, 12], *[[width] * 3 for width in (12, 16, 20, 24, 32, 48, 72)]]
_CLEARLY_BETTER = 0.8  # a ratio of errors nearer to one is within what another seed gives


def network_of(
    student: PolicyNetwork, rng: np.random.Generator, width: int | None = None
) -> Perceptron:
    sizes = student.sizes
    for index in range(1, len(sizes) - 1):
        sizes[index] = width if width and index - 1 != student.bottleneck else sizes[index]
    network = Perceptron(sizes, Softsign(), rng, student.bottleneck)
    network.adopt(student.body)
    return network


def reshaped(student: PolicyNetwork, widths: list[int], rng: np.random.Generator) -> PolicyNetwork:
    """With a new, untrained body."""
    body = Perceptron([student.sizes[0], *widths, student.sizes[-1]], Softsign(), rng).export()
    return replace(student, body=body, bottleneck=None)


def weights(student: PolicyNetwork, interface: Interface) -> int:
    return count_weights(Controller(student.layers, interface, {}))


def smaller(student: PolicyNetwork, interface: Interface, most: int) -> list[list[int]]:
    """The shapes that give it no more weights than `most`."""
    rng = np.random.default_rng(0)
    return [each for each in SHAPES if weights(reshaped(student, each, rng), interface) <= most]


def examples(
    student: PolicyNetwork, demonstrations: Demonstrations, interface: Interface
) -> tuple[np.ndarray, joint.Targets]:
    saturated, weight = interface.saturated(demonstrations.policy), Joint().first_move_weight
    targets = joint.targets_of(demonstrations.policy, saturated, student.restore, weight)
    return apply(student.front, demonstrations.x), targets


def imitate(
    student: PolicyNetwork,
    demonstrations: Demonstrations,
    interface: Interface,
    recipe: Joint,
    rng: np.random.Generator,
    width: int | None = None,
    phi: np.ndarray | None = None,
) -> PolicyNetwork:
    network = network_of(student, rng, width)
    joint.train(network, *examples(student, demonstrations, interface), phi, recipe, rng)
    return replace(student, body=network.export())


def error(student: PolicyNetwork, interface: Interface, x: np.ndarray, policy: np.ndarray) -> float:
    """The first move's mean absolute error, in its spread. Squares would hang on a few jumps."""
    if not len(x):
        return np.nan
    moves = Controller(student.layers, interface, {})(x)
    return float(np.mean(np.abs(moves - policy[:, 0]) / spread(policy[:, 0])))


def first_fit(
    data: Dataset,
    held_out: Dataset,
    demonstrations: Demonstrations,
    phi: np.ndarray | None,
    steps: int,
    rng: np.random.Generator,
    ignored: Sequence[str] = (),
) -> tuple[PolicyNetwork, list[str]]:
    """`phi` belongs to the rows of `data`, which are the first of the lessons.

    The network does not see `ignored` variables. The law cannot depend on them, and they may drift
    out of the range that it is trained on.
    """
    seen = [name not in ignored for name in data.interface.variables]
    front: list[Layer] = []
    if (turns := data.interface.turns) is not None:  # so that the law has no seam
        columns = np.flatnonzero(turns[1])
        front = [Circle(columns, 2 * np.pi / turns[1, columns])]
        seen += [seen[i] for i in columns]
    if any(seen) and not all(seen):
        front.append(Affine(np.eye(len(seen))[:, seen], np.zeros(sum(seen))))
    elif data.replaces_states and not front:
        front = recovery.fit(demonstrations.x, demonstrations.points)
    front += condition(apply(front, demonstrations.x))
    restore, interface = joint.move_scaling(demonstrations.policy), data.interface
    ends, actions = (apply(front, demonstrations.x[:1]).shape[1], len(restore.bias)), []

    def fitted(coordinates: np.ndarray | None, steps: int) -> PolicyNetwork:
        hidden = [WIDTH] * 3 if coordinates is None else [WIDTH, WIDTH, coordinates.shape[1], WIDTH]
        bottleneck = None if coordinates is None else 2
        body = Perceptron([ends[0], *hidden, ends[1]], Softsign(), rng, bottleneck).export()
        fresh = PolicyNetwork(front, body, restore, bottleneck, np.empty(0), np.empty(0))
        return imitate(fresh, demonstrations, interface, Joint(steps=steps), rng, phi=coordinates)

    if phi is not None and len(held_out.x):
        unknown = np.full((len(demonstrations.x) - len(phi), phi.shape[1]), np.nan)
        phi = np.vstack([standardizing(phi)[0](phi), unknown])
        through, direct = (
            error(fitted(each, -(-steps // 4)), interface, held_out.x, held_out.policy)
            for each in (phi, None)
        )
        phi = phi if through < _CLEARLY_BETTER * direct else None
        actions.append(
            f"{'left out' if phi is None else 'used'} the manifold, whose error in a trial was "
            f"{through / max(direct, 1e-300):.2f} times the direct fit's"
        )
    else:
        phi = None
    return fitted(phi, steps), [*actions, f"fitted {len(demonstrations.x):,} policies"]
