"""Making the controller rest where the MPC does.

A network's small error at a set point becomes an offset that lasts for ever. The last layer is
linear, so least squares can take that error out while changing other moves as little as possible.
"""

from dataclasses import replace

import numpy as np

from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.interface import Interface
from manifold_mpc.runtime.layers import Affine, apply
from manifold_mpc.runtime.moves import MoveSet
from manifold_mpc.seeds import thin
from manifold_mpc.training.lessons import Lessons
from manifold_mpc.training.student import Student


def anchor(
    student: Student, lessons: Lessons, interface: Interface, moves: MoveSet | None
) -> Student:
    rests, (*hidden, last) = lessons.take(lessons.at_rest), student.body
    assert isinstance(last, Affine)
    at_rest, others = (
        np.column_stack([apply([*student.front, *hidden], x), np.ones(len(x))])
        for x in (rests.x, lessons.x[thin(len(lessons.x), 5000)])
    )
    usual = others.T @ others / len(others) + 1e-8 * np.eye(others.shape[1])
    n_u, table = len(interface.inputs), np.vstack([last.weight, last.bias])
    scale, wanted = np.diag(student.restore.weight)[:n_u], rests.policy[:, 0]
    raw = apply(student.layers, rests.x)[:, :n_u]
    applied = Controller(student.layers, interface, {}, move_set=moves)(rests.x)
    # An output that a limit cuts back to the right move may stay where it is.
    errors = np.where(np.abs(wanted - applied) < 1e-6 * scale, 0.0, wanted - raw) / scale
    for weight in (1e4, 1e2, 1.0):
        normal = usual + weight * at_rest.T @ at_rest / len(at_rest)
        change = np.linalg.solve(normal, weight * at_rest.T @ errors / len(at_rest))
        if np.mean((others @ change) ** 2) <= 4 * np.mean(errors**2):
            break
    table[:, :n_u] += change
    return replace(student, body=[*hidden, Affine(table[:-1], table[-1])])
