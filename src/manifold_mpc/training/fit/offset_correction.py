"""Making the controller rest where the MPC does.

A network's small error at a set point becomes an offset that lasts for ever. Gauss-Newton steps
take that error out, with the smallest change of the weights that does so.
"""

from dataclasses import replace

import numpy as np

from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.input_set import InputSet
from manifold_mpc.runtime.interface import Interface
from manifold_mpc.runtime.layers import Affine, Layer, apply
from manifold_mpc.seeds import thin
from manifold_mpc.training.data.demonstrations import Demonstrations
from manifold_mpc.training.fit.policy_network import PolicyNetwork

_HELD = 200  # equations that hold other points where they are, a thousand times less firmly
_RIDGES = (1e-5, 1e-4, 1e-3)  # a smaller one fits closer, until the steps overshoot


def anchor(
    student: PolicyNetwork,
    demonstrations: Demonstrations,
    interface: Interface,
    moves: InputSet | None,
) -> PolicyNetwork:
    n_u, rows = len(interface.inputs), np.flatnonzero(demonstrations.at_steady_state)
    rests = demonstrations.take(rows[thin(len(rows), 800 // n_u)])
    at_steady_state = apply(student.front, rests.x)
    others = apply(student.front, demonstrations.x[thin(len(demonstrations.x), 2000)])
    scale, wanted = np.diag(student.restore.weight)[:n_u], rests.policy[:, 0]
    controller = Controller(student.layers, interface, {}, move_set=moves)
    outputs, before = (apply(student.body, x)[:, :n_u] for x in (at_steady_state, others))
    # An output that a limit cuts back to the right move may stay where it is.
    right = np.abs(wanted - controller(rests.x)) < 1e-6 * scale
    targets = np.where(right, outputs, (wanted - student.restore.bias[:n_u]) / scale)
    held = others[thin(len(others), _HELD // n_u)]
    x, targets = (
        np.vstack([at_steady_state, held]),
        np.vstack([targets, apply(student.body, held)[:, :n_u]]),
    )
    usual = np.abs(controller(demonstrations.x) - demonstrations.policy[:, 0]) / scale
    allowed = 9 * np.mean((targets[: len(outputs)] - outputs) ** 2) + np.median(usual) ** 2
    found = [student.body]
    for ridge in _RIDGES:
        body, ridges = student.body, np.where(np.arange(len(x)) < len(outputs), ridge, 1e3 * ridge)
        for part in (slice(None), slice(len(outputs))):  # then the rests alone, if that is safe
            for _ in range(3):
                body = _step(body, x[part], targets[part], np.repeat(ridges[part], n_u))
            if np.mean((apply(body, others)[:, :n_u] - before) ** 2) <= allowed:
                found.append(body)
    errors = [
        np.abs(apply(body, at_steady_state)[:, :n_u] - targets[: len(outputs)]).mean()
        for body in found
    ]
    return replace(student, body=found[np.argmin(errors)])


def _step(body: list[Layer], x: np.ndarray, targets: np.ndarray, ridges: np.ndarray) -> list[Layer]:
    """Each output of each row is one equation. The body is affine layers and softsigns."""
    count, n_u = targets.shape
    values = [np.repeat(x, n_u, axis=0)]
    for layer in body:
        values.append(layer(values[-1]))
    slope, parts = np.tile(np.eye(n_u, values[-1].shape[1]), (count, 1)), {}
    errors = targets.ravel() - (slope * values[-1]).sum(axis=1)
    for index, layer in reversed(list(enumerate(body))):
        if isinstance(layer, Affine):
            parts[index], slope = (layer, values[index], slope), slope @ layer.weight.T
        else:
            slope = slope / (1 + np.abs(values[index])) ** 2
    gram = np.sum([(a @ a.T + 1) * (d @ d.T) for _, a, d in parts.values()], axis=0)
    shares = np.linalg.solve(gram + np.diag(ridges) * np.trace(gram) / len(gram), errors)
    changed = {
        index: Affine(layer.weight + (a.T * shares) @ d, layer.bias + shares @ d)
        for index, (layer, a, d) in parts.items()
    }
    return [changed.get(index, layer) for index, layer in enumerate(body)]
