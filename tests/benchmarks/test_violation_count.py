"""The independent count of constraint violations."""

import numpy as np
import pytest
from benchmark_modules import load
from helpers import write

Audit = load("audit.check").Audit
count_violations = load("audit.violation_count").count_violations

SYSTEM = {
    "states": {"x": {"sample": [0, 2], "bounds": [None, 1]}},
    "inputs": {"u": {"bounds": [-0.5, 0.5]}},
    "next": {"x": "x + u"},
    "horizon": 2,
    "cost": {"stage": "x^2 + 0.01 * u^2"},
}


@pytest.mark.slow
def test_only_violations_that_the_mpc_avoids_are_counted(tmp_path):
    # Without control, x > 1 violates the bound. The MPC is feasible up to x = 1.5.
    audit = Audit(write(tmp_path / "c.yaml", {"systems": {"s": SYSTEM}}), "s", tmp_path)
    x = audit.draw(2, 20)[:, 0]
    found = count_violations(audit, np.zeros_like, count=20, asked=20, tolerance=1e-6)
    assert found.suspects == np.count_nonzero(x > 1)
    assert sorted(found.confirmed[:, 0]) == sorted(x[(x > 1) & (x < 1.5)]) != []
    assert not found.is_clean
    assert count_violations(audit, lambda x: np.maximum(-x, -0.5), count=20, asked=20).is_clean
    assert not count_violations(audit, np.zeros_like, count=20, asked=1).is_clean
