"""The independent check's MPC for discrete inputs, on problems that are solved by hand."""

import numpy as np
import pytest
from benchmark_modules import load
from helpers import write

Audit = load("audit.check").Audit
INTEGRATOR = {
    "states": {"x": {"sample": [-3, 3], "bounds": [-3, 0.05]}},
    "inputs": {"u": {"values": [-1, 0.25, 1], "max_step": 1.25}},
    "previous_input": True,
    "next": {"x": "x + u"},
    "horizon": 2,
    "cost": {"stage": "x^2", "terminal": "x^2"},
}


def best_plan(folder, system, point):
    config = write(folder / "plant.yaml", {"systems": {"plant": system}})
    audit = Audit(config, "plant", folder)
    assert set(audit.draw(0, 50)[:, 1]) == {-1, 0.25, 1}
    mpc = next(audit.mpc_runs.mpcs())
    return mpc, mpc.cold(np.array(point))


@pytest.mark.slow
def test_the_rate_limit_and_the_bound_rule_out_the_cheapest_sequences(tmp_path):
    # 1 cannot follow -1, and after 0.25 a step of 1 would end at 0.25.
    mpc, plan = best_plan(tmp_path, INTEGRATOR, [-1.0, -1.0])
    assert mpc.first_input(plan) == pytest.approx([0.25])
    assert plan.cost == pytest.approx(1 + 0.75**2 + 0.5**2)


@pytest.mark.slow
def test_a_continuous_input_makes_up_for_the_nearest_value(tmp_path):
    inputs = INTEGRATOR["inputs"] | {"w": {"bounds": [-0.2, 0.2]}}
    system = INTEGRATOR | {"inputs": inputs, "next": {"x": "x + u + w"}, "horizon": 1}
    mpc, plan = best_plan(tmp_path, system, [-0.4, 1.0, 0.0])
    assert mpc.first_input(plan) == pytest.approx([0.25, 0.15], abs=1e-4)
