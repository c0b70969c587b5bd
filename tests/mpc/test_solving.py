"""Solves do not depend on who calls them, from where, or on what was solved before."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import SCALAR, mpc_of

from manifold_mpc.compiler import CompilerError, shared_library

BENT = SCALAR | {"next": {"x": "x + u + 0.3 * sin(x)"}}
POINTS = np.linspace(-1, 1, 24)[:, None]
both_kinds = pytest.mark.parametrize(("system", "bend"), [(SCALAR, 0), (BENT, 0.3)])
inherited = {}


def optimal_inputs(bend):
    return pytest.approx(-(POINTS + bend * np.sin(POINTS)).ravel() / 2, abs=1e-6)


def inherited_solve(point):
    return inherited["mpc"].solve(point)


@both_kinds
def test_threads_share_one_mpc(system, bend):
    with mpc_of(system) as mpc, ThreadPoolExecutor(6) as pool:
        assert [s.policy[0, 0] for s in pool.map(mpc.solve, POINTS)] == optimal_inputs(bend)


@both_kinds
@pytest.mark.slow
def test_the_workers_of_a_pool_inherit_an_mpc_or_are_passed_one(system, bend, monkeypatch):
    with mpc_of(system) as mpc:
        monkeypatch.setitem(inherited, "mpc", mpc)
        mpc.solve(POINTS[0])
        with multiprocessing.get_context("fork").Pool(2) as pool:
            for solve in (inherited_solve, mpc.solve):
                solutions = pool.map_async(solve, POINTS, 12).get(60)
                assert [s.policy[0, 0] for s in solutions] == optimal_inputs(bend)
        assert [mpc.solve(point).policy[0, 0] for point in POINTS] == optimal_inputs(bend)


@pytest.mark.parametrize("system", [SCALAR, BENT])
def test_the_order_of_solves_changes_no_digit(system):
    with mpc_of(system | {"horizon": 4, "inputs": {"u": {"bounds": [-0.3, 0.3]}}}) as mpc:
        forth, back = ([mpc.solve(p).policy for p in POINTS[::3][::way]] for way in (1, -1))
    assert np.array_equal(forth, back[::-1])


def test_an_options_file_in_the_working_directory_is_not_read(tmp_path, monkeypatch):
    (tmp_path / "ipopt.opt").write_text("obj_scaling_factor -1\n")
    monkeypatch.chdir(tmp_path)
    with mpc_of(SCALAR | {"solver": {"name": "ipopt"}}) as mpc:
        assert mpc.solve([1]).policy[0, 0] == pytest.approx(-0.5)


def test_fatrop_needs_no_help_with_a_smooth_problem(capfd):
    mpc = mpc_of(BENT)
    alone = mpc.solver.solve(np.ones(1), mpc.cold_guess(np.ones(1)))
    assert alone.cost * mpc.scaling.cost == pytest.approx(1 + (1 + 0.3 * np.sin(1)) ** 2 / 2)
    assert capfd.readouterr() == ("", "")


def test_fatrops_failures_are_given_in_words():
    with mpc_of(BENT | {"solver": {"name": "fatrop", "max_iterations": 1}}) as mpc:
        assert mpc.solve([1]).status == "maximum iterations exceeded"
        alone = mpc.solver.solve(np.ones(1), mpc.cold_guess(np.ones(1)))
        assert alone.status == "no convergence"


def test_fatrop_returns_from_outside_a_functions_domain():
    with mpc_of(SCALAR | {"next": {"x": "x + u - sqrt(x + 1)"}, "horizon": 3}) as mpc:
        point = np.array([-2.0])
        alone = mpc._attempt(mpc.solver, mpc.nlp.parameter(point), mpc.cold_guess(point))
        assert alone.status == "no convergence"
        assert mpc.solve(point).status == "invalid number detected"


def test_multistart_finds_the_best_of_many_optima():
    # The wells are at whole numbers. Only the one at 2 costs nothing.
    wells = SCALAR | {"cost": {"stage": "1 - cos(2 * pi * u) + 0.01 * (u - 2)^2"}}
    with mpc_of(wells | {"solver": {"starts": 40}}) as mpc:
        assert mpc.solve([0]).policy[0, 0] == pytest.approx(2, abs=1e-5)
        assert len({mpc.cold_guess(np.zeros(1), n).w.tobytes() for n in range(3, 40)}) == 37


def test_a_cross_compiler_is_passed_over(tmp_path, monkeypatch):
    cross = tmp_path / "cross-cc"
    cross.write_text('#!/bin/sh\nwhile [ "$1" != -o ]; do shift; done\necho foreign > "$2"\n')
    cross.chmod(0o755)
    monkeypatch.setenv("CC", str(cross))
    source = "int answer(void) { return 42; }"
    assert b"answer" in shared_library(source, "-O1")
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(CompilerError, match="cross-cc compiles does not load on this machine"):
        shared_library(source)
