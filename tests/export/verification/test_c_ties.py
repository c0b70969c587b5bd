"""On a gate's boundary, C may take either head. Anywhere else it must take Python's."""

from dataclasses import replace

import numpy as np
import pytest
from export.deployment import InC
from helpers import interface_of

from manifold_mpc.export.c import ties
from manifold_mpc.export.c.self_test import examples
from manifold_mpc.export.c.source import choose_precision, generate_c, write_c
from manifold_mpc.export.verification import agreement
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.layers import Affine, Gate

RNG = np.random.default_rng(0)
ANYWHERE = RNG.uniform(-1, 1, (300, 2))
ON_BOUNDARY = ANYWHERE[:, :1] * [0.7, 0.3]


def two_branches(shift=0.0, margin=0.0):
    """u = 1 + x0 / 2 where 0.3 x0 + shift >= 0.7 x1, and else u = -1 + x0 / 2."""
    heads = Affine(np.array([[0.3, 0, 0.5, 0.5], [0, 0.7, 0, 0]]), np.array([shift, 0, 1, -1]))
    layers = [heads, Gate(2, margin), Affine(np.eye(1), np.zeros(1))]
    return Controller(layers, interface_of(2, horizon=1), {})


def test_either_head_is_accepted_on_the_boundary_and_nothing_else():
    controller, x = two_branches(), np.array([[0, 1e-7], [0, 1e-7], [0, 1e-2]])
    possible = ties.possible_inputs(controller, x, controller(x))
    differences = ties.smallest_differences(np.array([[1], [0.25], [1]]), possible)
    assert differences[:, 0] == pytest.approx([0, -0.75, 2])


def test_either_value_of_a_discrete_input_is_accepted_halfway_between_them():
    interface = replace(interface_of(1, horizon=1, limit=1.0), values=[[-1.0, 1.0]])
    controller = Controller([Affine(np.eye(1), np.zeros(1))], interface, {})
    x = np.array([[1e-7], [1e-2]])
    possible = ties.possible_inputs(controller, x, controller(x))
    assert ties.smallest_differences(-np.ones((2, 1)), possible)[:, 0].tolist() == [0, -2]


def test_a_tie_in_a_loop_leaves_both_heads_possible_until_the_margin_is_passed():
    # The second head leads by 0.7 x1. After the tie, C may or may not remember having left it.
    x = np.array([[0, -0.5], [0, 1e-7], [0, -0.05], [0, 0.05], [0, 0.5]])
    u = np.array([[1.0], [-1], [-1], [-1], [-1]])
    possible = ties.possible_inputs(two_branches(margin=0.1), x, u, in_loop=True)
    assert (np.ptp(possible, axis=0)[:, 0] > 1).tolist() == [False, True, True, False, False]


def test_float_suffices_although_it_takes_other_heads_on_the_boundary():
    assert choose_precision(two_branches(), ON_BOUNDARY) == "float"


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0, 0.002])
def test_the_c_check_accepts_ties_and_finds_a_boundary_that_has_moved(shift, monkeypatch):
    def moved(name, controller, *arguments, **keywords):
        return generate_c(name, two_branches(shift), *arguments, **keywords)

    monkeypatch.setattr(agreement, "generate_c", moved)
    x = np.vstack([ON_BOUNDARY, ON_BOUNDARY + np.array([0, 0.001])])
    log = np.pad(x, [(0, 0), (0, 1)])
    for probes, logs in [(x, []), (np.array([[0.5, -0.5]]), [log])]:
        found = agreement.verify_c("plant", two_branches(), ANYWHERE, probes, np.ones(1), logs)
        if shift:
            assert found.c_gap == pytest.approx(2, abs=1e-5)
        else:
            assert found.c_gap < 1e-6
            assert found.c_precision == "float"


def test_the_self_test_has_points_of_every_head_and_none_on_the_boundary():
    x = examples(two_branches(), np.vstack([ON_BOUNDARY, ANYWHERE]))
    lead = x @ [0.3, -0.7]
    assert np.abs(lead).min() > 1e-3
    assert lead.min() < 0 < lead.max()


@pytest.mark.slow
def test_the_self_test_passes_on_boundary_samples_and_fails_with_a_wrong_gate(tmp_path):
    code = generate_c("plant", two_branches(), ON_BOUNDARY)
    write_c(code, tmp_path / "controller")
    InC(tmp_path)
    wrong = replace(code, source=code.source.replace("[k] > h", "[k] < h"))
    write_c(wrong, tmp_path / "wrong" / "controller")
    with pytest.raises(AssertionError):
        InC(tmp_path / "wrong")
