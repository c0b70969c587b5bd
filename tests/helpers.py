"""Small systems, and ways to run the product, shared by the tests."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from manifold_mpc.config.reading.document import Document
from manifold_mpc.config.reading.loading import from_files
from manifold_mpc.model.model import Model
from manifold_mpc.mpc.preparation import choose_scheme
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.pipeline.validation import validate
from manifold_mpc.runtime.interface import Interface

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT / "tests" / "data"
ENV = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}

# x+ = x + u at the cost x^2 + u^2, whose solutions can be worked out by hand.
SCALAR = {
    "states": {"x": {"sample": [-1, 1]}},
    "inputs": {"u": {"bounds": [-5, 5]}},
    "next": {"x": "x + u"},
    "horizon": 1,
    "cost": {"stage": "x^2 + u^2", "terminal": "x^2"},
}
CART = yaml.safe_load((ROOT / "examples/double_integrator.yaml").read_text())["systems"]["cart"]


def rod(nodes, **changes):
    """examples/rod.yaml on another grid."""
    settings = yaml.safe_load((ROOT / "examples/rod.yaml").read_text())["systems"]["rod"]
    return settings | {"define": settings["define"] | {"n": nodes}} | changes


# Laid over a config to make its run take seconds.
SMALL = {
    "regressors": {"ann": {"steps": 150}, "gp": {"tuning_points": 60}},
    "controllers": {name: {"steps": 150} for name in ("tuned", "direct_tuned")},
}
FEW = {
    "sampling": {"trajectories": 12, "steps": 6, "unseen": 4},
    "closed_loop": {"starts": 3, "steps": 10},
    "stress": {"starts": 12, "sample": 3},
    "solver": {"compile": False, "starts": 1},
}


def configured(layer):
    return validate([*from_files([]), Document("test", layer)])


def system_of(settings, name="plant"):
    return configured({"systems": {name: settings}}).systems[name]


def mpc_of(settings, name="plant"):
    model = Model(system_of(settings, name))
    return MPC(model, choose_scheme(model))


def interface_of(n_x, horizon=3, n_u=1, limit=2.0, step=np.inf, previous=False):
    return Interface(
        [f"x{i}" for i in range(n_x)],
        [f"u{i}" for i in range(n_u)],
        horizon,
        np.full(n_u, -limit),
        np.full(n_u, limit),
        np.full(n_u, step),
        previous,
        np.outer([-1.0, 1.0], np.ones(n_x)),
    )


def write(path, layer):
    path.write_text(yaml.safe_dump(layer, sort_keys=False))
    return path


def call(*command, cwd, ok=True, env=None):
    """Runs a command, and returns all that it printed."""
    done = subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=ENV | (env or {}),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=1500,
    )
    assert (done.returncode == 0) == ok, done.stdout[-6000:]
    return done.stdout


def snakemake(folder, *options, files=("mine.yaml",), cores=2, **more):
    command = ["snakemake", "-s", ROOT / "Snakefile", *options, "--cores", cores]
    return call(*command, "--configfile", *files, cwd=folder, **more)


def table(folder, name):
    return pd.read_csv(folder / "results" / "tables" / f"{name}.csv")
