"""Making the controller rest where the MPC does.

A network's small error at a set point becomes an offset that lasts for ever. Gauss-Newton steps
take that error out, with the smallest change of the weights that does so.
"""

from dataclasses import replace

import numpy as np

from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.interface import Interface
from manifold_mpc.runtime.layers import Affine, Layer, apply
from manifold_mpc.runtime.moves import MoveSet
from manifold_mpc.seeds import thin
from manifold_mpc.training.lessons import Lessons
from manifold_mpc.training.student import Student

_RIDGES = (1e-7, 1e-5, 1e-3, 1e-1)  # the first that moves other points little enough is taken


def anchor(
    student: Student, lessons: Lessons, interface: Interface, moves: MoveSet | None
) -> Student:
    n_u, rows = len(interface.inputs), np.flatnonzero(lessons.at_rest)
    rests = lessons.take(rows[thin(len(rows), 1200 // n_u)])
    at_rest = apply(student.front, rests.x)
    others = apply(student.front, lessons.x[thin(len(lessons.x), 2000)])
    scale, wanted = np.diag(student.restore.weight)[:n_u], rests.policy[:, 0]
    applied = Controller(student.layers, interface, {}, move_set=moves)(rests.x)
    outputs, before = (apply(student.body, x)[:, :n_u] for x in (at_rest, others))
    # An output that a limit cuts back to the right move may stay where it is.
    right = np.abs(wanted - applied) < 1e-6 * scale
    targets = np.where(right, outputs, (wanted - student.restore.bias[:n_u]) / scale)
    for ridge in _RIDGES:
        body = student.body
        for _ in range(3):
            body = _step(body, at_rest, targets, ridge)
        change = apply(body, others)[:, :n_u] - before
        if np.mean(change**2) <= 9 * np.mean((targets - outputs) ** 2):
            return replace(student, body=body)
    return student


def _step(body: list[Layer], x: np.ndarray, targets: np.ndarray, ridge: float) -> list[Layer]:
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
    shares = np.linalg.solve(gram + ridge * np.trace(gram) / len(gram) * np.eye(len(gram)), errors)
    changed = {
        index: Affine(layer.weight + (a.T * shares) @ d, layer.bias + shares @ d)
        for index, (layer, a, d) in parts.items()
    }
    return [changed.get(index, layer) for index, layer in enumerate(body)]
