"""Counts how often the 95% intervals of `identify` contain the true constants.

    python tests/commissioning/interval_coverage.py

It takes minutes, and so is no part of the test suite.
"""

import tempfile
from pathlib import Path

import numpy as np
from logged_plants import config, lag, pendulum, pendulum_config, saved, steps

from manifold_mpc import identify

N = 200
LAG = {"x": "(K * u - x) / tau"}


def measurement_noise(rng, path, process=0.0):
    u = steps(rng, N)
    x = lag(u, 2, 8, start=0.5, noise=rng.normal(0, process, N))
    saved(path, u=u, x=rng.normal(x, 0.05))
    return config(define={"K": 1, "tau": 3}, ode=LAG), {"K": 2, "tau": 8}


def process_noise(rng, path):
    return measurement_noise(rng, path, process=0.03)


def unstable_closed_loop(rng, path):
    saved(path, dt=0.05, **pendulum(rng, N, process=0.01))
    return pendulum_config(g=5, d=1, b=1), {"g": 9, "d": 0.4, "b": 2}


def dead_time_and_faults(rng, path):
    u = steps(rng, N)
    x = rng.normal(lag(u, 2, 8, delay=4.3, noise=rng.normal(0, 0.01, N)), 0.03)
    x[rng.random(N) < 0.02] += 3
    x[rng.random(N) < 0.05] = u[rng.random(N) < 0.03] = np.nan
    saved(path, u=u, x=x)
    inputs = {"u": {"bounds": [-3, 3], "delay": "L"}}
    plant = config(define={"K": 1, "tau": 3, "L": 1}, ode=LAG, inputs=inputs)
    return plant, {"K": 2, "tau": 8, "L": 4.3}


def coverage(simulate, count, path):
    """The number of logs whose interval contains the truth, for each constant."""
    hits = {}
    for seed in range(count):
        plant, truth = simulate(np.random.default_rng(seed), path)
        for name, (low, high) in identify(plant, path, list(truth)).intervals.items():
            hits[name] = hits.get(name, 0) + (low <= truth[name] <= high)
    return hits


LOGS = {
    measurement_noise: 60,
    process_noise: 60,
    unstable_closed_loop: 40,
    dead_time_and_faults: 40,
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for each, count in LOGS.items():
            hits = coverage(each, count, Path(folder, "log.csv"))
            print(f"{each.__name__}, of {count}: {hits}", flush=True)
