"""The projection on linear constraints, in Python and in C, against DAQP and HiGHS."""

import ctypes
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from helpers import call, interface_of
from scipy.optimize import linprog

from manifold_mpc.export.c.source import generate_c
from manifold_mpc.runtime import storage
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.input_set import InputSet
from manifold_mpc.runtime.layers import Affine

ROWS, INPUTS, COUNT = 8, 3, 25
KINDS = ["random", "redundant", "one vertex", "equalities", "whole numbers", "infeasible"]


def controller_of(rows=ROWS, n=INPUTS):
    """Projects u = 0 within [-1, 1] on c + b'u <= 0, where x* lists c and b of each constraint."""
    size = rows * (1 + n)
    constraints = InputSet(
        tape=np.zeros((0, 3), int),
        constants=np.zeros(0),
        used=1 + np.arange(size),
        weights=np.eye(size).reshape(rows, 1 + n, size),
        centre=np.zeros(n),
        scale=np.ones(n),
    )
    interface = replace(
        interface_of(size, horizon=1, n_u=n),
        low=-np.ones(n),
        high=np.ones(n),
        region=np.outer([-100.0, 100], np.ones(size)),
    )
    return Controller([Affine(np.zeros((size, n)), np.zeros(n))], interface, {}, None, constraints)


def problems(kind, count=COUNT, rows=ROWS, n=INPUTS):
    """Returns (count, rows, 1 + n). Each number is a multiple of 2^-12, and so exact in float."""
    rng = np.random.default_rng(KINDS.index(kind))
    b = rng.integers(-64, 65, (count, rows, n)) / 64
    inside = rng.integers(-64, 65, (count, n)) / 64
    room = rng.integers(0, 32, (count, rows)) / 64
    half = rows // 2
    if kind == "redundant":
        b[:, half:], room[:, half:] = 2 * b[:, :half], 2 * room[:, :half]
        b[:, -1], room[:, -1] = b[:, 0] + b[:, 1], room[:, 0] + room[:, 1]
    elif kind == "one vertex":
        room[:] = 0
    elif kind == "equalities":
        b[:, 2:4], room[:, :4] = -b[:, :2], 0
    elif kind == "whole numbers":  # some rows are zero, and some repeat a bound
        b, inside, room = np.round(b), np.round(inside), np.round(1.5 * room)
    elif kind == "infeasible":
        b[:, 1], room[:, :2] = -b[:, 0], -0.125 - room[:, :2]
    c = -np.einsum("kij,kj->ki", b, inside) - room
    return np.concatenate([c[:, :, None], b], axis=2)


def by_daqp(tables):
    _, rows, terms = tables.shape
    shapes = {"h": ca.Sparsity.dense(terms - 1, terms - 1), "a": ca.Sparsity.dense(rows, terms - 1)}
    solver = ca.conic("nearest", "daqp", shapes, {"daqp": {"primal_tol": 1e-10}})
    solutions = [
        solver(h=np.eye(terms - 1), a=table[:, 1:], uba=-table[:, 0], lbx=-1, ubx=1)["x"]
        for table in tables
    ]
    return np.array(solutions)[:, :, 0]


def least_violation(table):
    """Returns the least that the largest distance outside a constraint can be."""
    length = np.linalg.norm(table[:, 1:], axis=1, keepdims=True)
    bounds = [(-1, 1)] * INPUTS + [(None, None)]
    matrix = np.hstack([table[:, 1:], -length])
    return linprog(np.eye(INPUTS + 1)[-1], matrix, -table[:, 0], bounds=bounds).fun


def in_python(tables):
    controller, x = controller_of(), tables.reshape(len(tables), -1)
    return controller(x), controller.has_move(x)


def in_c(folder, arithmetic, rows=ROWS, n=INPUTS):
    """Compiles the controller. With `float` as its arithmetic, a double is a float, as on AVR."""
    code = generate_c("plant", controller_of(rows, n), np.zeros((1, rows * (1 + n))), arithmetic)
    prelude = "#include <float.h>\n#include <math.h>\n#include <stdint.h>\n#include <string.h>\n"
    flags = ["-std=c99", "-O1", "-Wall", "-Wextra", "-Wshadow", "-Werror"]
    if arithmetic == "float":
        prelude += "#define double float\n#undef DBL_EPSILON\n#define DBL_EPSILON FLT_EPSILON\n"
        flags = ["-O1", "-fsingle-precision-constant"]
    (folder / "plant.c").write_text(prelude + code.header + code.source)
    call("cc", *flags, "-shared", "-fPIC", "plant.c", "-o", "plant.so", "-lm", cwd=folder)
    control = ctypes.CDLL(str(folder / "plant.so")).plant_control

    def project(tables):
        u = np.zeros((len(tables), n), "f4")
        pairs = zip(tables.astype("f4"), u, strict=True)
        return u, np.array([control(x.ctypes, row.ctypes) == 0 for x, row in pairs])

    return project


@pytest.fixture(scope="module", params=["Python", "double", "float"])
def implementation(request, tmp_path_factory):
    """A function that projects, and the error that its arithmetic allows."""
    if request.param == "Python":
        return in_python, 1e-9
    tolerance = {"double": 1e-7, "float": 1e-4}[request.param]
    return in_c(tmp_path_factory.mktemp("projection"), request.param), tolerance


@pytest.mark.parametrize("kind", KINDS[:-1])
def test_it_finds_the_nearest_feasible_input(implementation, kind):
    project, tolerance = implementation
    tables = problems(kind)
    u, feasible = project(tables)
    assert u == pytest.approx(by_daqp(tables), abs=tolerance)
    assert feasible.all()


def test_without_a_feasible_input_it_minimizes_the_largest_violation(implementation):
    project, tolerance = implementation
    tables = problems("infeasible")
    u, feasible = project(tables)
    c, b = tables[:, :, 0], tables[:, :, 1:]
    violation = ((c + np.einsum("kij,kj->ki", b, u)) / np.linalg.norm(b, axis=2)).max(axis=1)
    assert violation == pytest.approx(list(map(least_violation, tables)), abs=tolerance)
    assert not feasible.any()
    assert np.abs(u).max() <= 1


def test_an_input_that_does_not_lessen_the_violation_stays(implementation):
    """u0 >= 0.75 contradicts u0 <= 0.25, and u1 + u2 >= 0.25 then has the same slack."""
    project, tolerance = implementation
    table = np.zeros((1, ROWS, 1 + INPUTS))
    table[0, :3] = [[0.75, -1, 0, 0], [-0.25, 1, 0, 0], [0.25, 0, -1, -1]]
    u, feasible = project(table)
    assert u[0] == pytest.approx([0.5, 0, 0], abs=tolerance)
    assert not feasible[0]


def test_a_saved_controller_keeps_the_exact_method(tmp_path):
    parts, path = controller_of().parts, tmp_path / "controller.npz"
    storage.save(path, "controller", parts.layers, parts.interface, {}, input_set=parts.input_set)
    tables = problems("whole numbers")
    assert storage.load(path)(tables.reshape(COUNT, -1)) == pytest.approx(by_daqp(tables), abs=1e-9)


def test_the_tip_of_a_narrow_wedge(tmp_path):
    """|u0| <= (u1 - 0.5) / 2^17 needs u1 >= 0.5, with multipliers of 2^15."""
    table = np.zeros((1, ROWS, 1 + INPUTS))
    table[0, :2] = [[2**-18, 1, -(2**-17), 0], [2**-18, -1, -(2**-17), 0]]
    for u, feasible in (in_python(table), in_c(tmp_path, "double")(table)):
        assert u[0] == pytest.approx([0, 0.5, 0], abs=1e-7)
        assert feasible[0]
