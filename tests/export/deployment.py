"""Controllers with hand-written control laws, saved and exported for the tests."""

import ctypes

import numpy as np
from helpers import call, interface_of, mpc_of, system_of
from scipy.linalg import expm

import manifold_mpc
from manifold_mpc.cli import main
from manifold_mpc.export.c.source import generate_c, write_c
from manifold_mpc.export.verification import timing
from manifold_mpc.features.view import View
from manifold_mpc.model.model import Model
from manifold_mpc.runtime import storage
from manifold_mpc.runtime.layers import Affine
from manifold_mpc.synthesis.estimator import build_estimator
from manifold_mpc.synthesis.input_set import build_input_set

STRICT = ["-std=c99", "-pedantic", "-O2", "-Wall", "-Wextra", "-Werror", "-Wshadow"]
WARNINGS = "-Wall -Wextra -Wpedantic -Wshadow -Werror".split()


def export(file, name, folder, to="c"):
    assert main(["export", str(file), "--to", to, "--name", name, "--output", str(folder)]) == 0


TANKS = {
    "states": {"a": {"sample": [-2, 2]}, "b": {"sample": [-1, 3]}},
    "inputs": {"u": {"bounds": [-3, 3]}},
    "references": {"r": {"sample": [0, 2]}},
    "parameters": {"d": {"sample": [-1, 1]}},
    "linear": {"A": [[-1, 0], [0.5, -0.5]], "B": [[1], [0]], "E": [[1], [0]], "continuous": True},
    "dt": 0.5,
    "horizon": 5,
    "cost": {"stage": "4 * (b - r)^2"},
    "sensors": {"b": 0.05},
    "estimate": {"d": 0.03},
}
STEP = expm(0.5 * np.array([[-1, 0, 1, 1], [0.5, -0.5, 0, 0], [0] * 4, [0] * 4]))
LAW = [-0.5, -1, 2.5, -1]  # of a, b, r, d: its steady state is a = b = r, with u = r - d


class InC:
    """The exported loop, called as the Python one is."""

    def __init__(self, folder):
        flags = (
            "-std=c99 -Ofast -Wall -Wextra -Wpedantic -Wshadow -Wdouble-promotion -Werror".split()
        )
        call("cc", *flags, "-c", "-fPIC", "controller.c", cwd=folder)
        call("cc", "-shared", "controller.o", "-o", "c.so", "-lm", cwd=folder)
        self.library, self.state = ctypes.CDLL(str(folder / "c.so")), (ctypes.c_double * 999)()
        assert self.library.plant_self_test() == 0
        self.library.plant_init(self.state)

    def __call__(self, y, r=(), u=None):
        arrays = [np.array(each, "f4") for each in (y, r, [np.nan] if u is None else u)]
        function = self.library.plant_step if u is None else self.library.plant_follow
        self.status = function(self.state, *[each.ctypes for each in arrays])
        return arrays[2].astype(float)

    follow = __call__


def deployed(folder, settings, weights, bias=0.0, view=None, noise=0.01, front=()):
    """The saved controller; its C is beside it."""
    system = system_of(settings)
    with mpc_of(settings) as mpc:
        seen = View(mpc.model, view or list(system.states))
        levels = np.full(len(system.states), noise)
        x_star = seen.symbolic(mpc.model.x, mpc.model.p)
        estimator = build_estimator(mpc, system, x_star, levels, 15) if system.estimates else None
    region = np.array([system.ranges.get(name, (-5, 5)) for name in seen.variables]).T
    interface = seen.interface(1, region)
    layers = [*front, Affine(np.array(weights, float)[:, None], np.array([bias]))]
    origin, path = {"problem": {"dt": system.dt}}, folder / "controller.npz"
    storage.save(path, "controller", layers, interface, origin, estimator=estimator)
    write_c(generate_c("plant", manifold_mpc.load(path), region), path)
    return manifold_mpc.load(path)


def with_projection(folder, settings, gain, x, **limits):
    """The saved controller u = x @ gain with its projection, and its C code's answers."""
    model = Model(system_of(settings))
    input_set, held = build_input_set(model, model.problem.point)
    interface = interface_of(x.shape[1], horizon=1, n_u=model.n_u, **limits)
    layers = [Affine(np.array(gain, float), np.zeros(model.n_u))]
    storage.save(
        folder / "controller.npz",
        "controller",
        layers,
        interface,
        {"projected": ["a */ b"]},
        None,
        input_set,
    )
    saved = manifold_mpc.load(folder / "controller.npz")
    write_c(generate_c("plant", saved, x), folder / "controller")
    calls = timing.run(folder / "controller.c", "plant", x, STRICT)
    return saved, calls, held
