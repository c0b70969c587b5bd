"""The estimate of the time that a run still needs."""

import pytest

from manifold_mpc.pipeline.console.time_remaining import _STAGES, TimeRemaining


def test_the_time_left_follows_the_pace_so_far(monkeypatch):
    """Ten jobs of 3 s, two at a time, of which four are done."""
    monkeypatch.setitem(_STAGES["policies"], "solve", 3)
    estimate = TimeRemaining({"solve": 10, "all": 1, "total": 11}, now=0)
    for job in range(4):
        estimate.started(job, "solve", 3 * (job // 2))
        estimate.ended(job, 3 * (job // 2) + 3)
    assert list(estimate.stages()) == [("policies", 4, 10)]
    assert estimate.seconds_left(6) == pytest.approx(9)
