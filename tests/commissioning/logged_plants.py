"""Plants with known constants, simulated without the library, and their logs."""

import random

import numpy as np
import pandas as pd

UNIT = {"sample": [-2, 2]}


def config(**keys):
    """A config whose one system has a state x and an input u, unless the keys say otherwise."""
    system = {"states": {"x": UNIT}, "inputs": {"u": {"bounds": [-3, 3]}}, "dt": 1, "horizon": 10}
    return {"systems": {"s": system | {"cost": {"stage": "u^2"}} | keys}}


def steps(rng, count, hold=10):
    return np.repeat(rng.uniform(-1, 1, count // hold + 1), hold)[:count]


def saved(path, dt=1.0, **columns):
    table = pd.DataFrame(columns)
    table.insert(0, "time", dt * table.index)
    table.to_csv(path, index=False)
    return path


def lag(u, gain, tau, delay=0.0, start=0.0, before=0.0, noise=None):
    """The exact samples of tau x' = gain u(t - delay) - x. Until the log, u was `before`."""
    whole, share = int(delay), delay % 1
    padded, x = np.append(np.full(whole + 1, before), u), [start]
    for k in range(len(u) - 1):
        value = x[-1]
        for acting, length in ((padded[k], share), (padded[k + 1], 1 - share)):
            value += (gain * acting - value) * -np.expm1(-length / tau)
        x.append(value + (0 if noise is None else noise[k]))
    return np.array(x)


def pendulum(rng, count, process=0.0, noise=0.003):
    """angle'' = 9 sin(angle) - 0.4 angle' + 2 u, held upright by feedback from a noisy angle."""

    def rate(x, u):
        return np.array([x[1], 9 * np.sin(x[0]) - 0.4 * x[1] + 2 * u])

    x, h, rows, last = np.array([0.2, -0.3]), 0.0125, [], 0.2
    for dither in steps(rng, count):
        angle = x[0] + noise * rng.normal()
        u, last = -12 * angle - 3 * (angle - last) / 0.05 + 3 * dither, angle
        rows.append((angle, u))
        for _ in range(4):
            k1 = rate(x, u)
            k2 = rate(x + h / 2 * k1, u)
            k3 = rate(x + h / 2 * k2, u)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + h * k3, u))
        x[1] += process * rng.normal()
    return dict(zip(("angle", "u"), np.transpose(rows), strict=True))


def pendulum_config(**define):
    return config(
        states={"angle": {"sample": [-1, 1]}, "speed": UNIT},
        define=define,
        ode={"angle": "speed", "speed": "g * sin(angle) - d * speed + b * u"},
        sensors={"angle": 0.003},
        dt=0.05,
    )


def board(dt, count, heat):
    """A log of the `tclab` simulator, whose heaters follow `heat(time)`."""
    from tclab import TCLabModel

    random.seed(0)
    lab, rows = TCLabModel(synced=False), []
    for k in range(count):
        lab.U1, lab.U2 = heat(k * dt)
        rows.append((lab.T1, lab.T2, lab.U1, lab.U2))
        lab.update((k + 1) * dt)
    return dict(zip(("T1", "T2", "Q1", "Q2"), np.transpose(rows), strict=True))
