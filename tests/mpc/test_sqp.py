"""The SQP and its linear algebra, against IPOPT and dense solves."""

from pathlib import Path

import numpy as np
import pytest
from helpers import SCALAR, mpc_of, rod, system_of
from scipy import sparse

from manifold_mpc.compiler import render_c, shared_library
from manifold_mpc.mpc.preparation import open_mpc, prepare
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.mpc.solvers import elimination
from manifold_mpc.mpc.solvers.sqp import Sqp

TIGHT = {"solver": {"name": "ipopt", "tolerance": 1e-9, "starts": 1}}
SWING = {
    "states": {"a": {"sample": [-1, 1]}, "w": {"sample": [-0.6, 0.6], "bounds": [-0.7, 0.7]}},
    "inputs": {"u": {"bounds": [-1.5, 1.5]}},
    "ode": {"a": "w", "w": "sin(a) + u"},
    "dt": 0.2,
    "horizon": 8,
    "cost": {"stage": "5 * a^2 + 0.1 * w^2 + 0.1 * u^2", "terminal": "5 * a^2"},
}
CHANGES = {
    "plain": {},
    "collocation": {"integrator": {"method": "collocation"}},
    "steps": {"inputs": {"u": {"bounds": [-2, 2], "max_step": 0.5, "step_weight": 1}}},
    "cheap": {"constraints": [{"expression": "-0.2 <= w <= 0.2", "soft": 0.3}]},
    "curved": {"constraints": [{"expression": "u^2 + w^2 <= 1.5"}]},
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.slow
def test_sqp_alone_finds_ipopts_optimum(change):
    with mpc_of(SWING | CHANGES[change] | TIGHT) as mpc:
        for point in mpc.model.draw(np.random.default_rng(0), 6):
            right = mpc.solve(point)
            found = Sqp(mpc.formulations).solve(mpc.nlp.parameter(point), mpc.cold_guess(point))
            assert found.status == right.status == "solved"
            assert found.cost * mpc.scaling.cost == pytest.approx(right.cost, rel=1e-6)
            assert mpc.nlp.unpack(found.optimum.w)[1] == pytest.approx(right.policy, abs=1e-3)


@pytest.mark.slow
def test_a_large_plant_is_solved_compiled_or_not_and_told_infeasible(tmp_path):
    settings = rod(20, horizon=5)
    files = tmp_path / "scheme.json", tmp_path / "derivatives.so"
    prepare(system_of(settings), *files)
    with (
        open_mpc(system_of(settings), *files) as compiled,
        MPC(compiled.model, compiled.scheme) as interpreted,
        MPC(mpc_of(settings | TIGHT).model, compiled.scheme) as ipopt,
    ):
        assert (compiled.solver_name, bool(compiled.library)) == ("sqp", True)
        for level, r in ((0.3, 0.7), (0.8, 1.0)):
            point = np.append(np.full(20, level), r)
            right = ipopt.solve(point)
            for mpc in (compiled, interpreted):
                alone = mpc.solver.solve(mpc.nlp.parameter(point), mpc.cold_guess(point))
                assert alone.cost * mpc.scaling.cost == pytest.approx(right.cost, rel=1e-5)
        assert right.states.max() == pytest.approx(0.9, abs=1e-6)
        assert compiled.solve(np.full(21, 1.5)).status == "infeasible"


@pytest.mark.slow
def test_a_users_choice_of_solver_stands_on_a_large_plant():
    assert mpc_of(rod(20, horizon=2, solver={"name": "ipopt"})).solver_name == "ipopt"


def test_a_local_maximum_is_not_the_result_with_sqp(monkeypatch):
    monkeypatch.setattr("manifold_mpc.mpc.solvers.selection.SOLVERS", [Sqp])
    with mpc_of(SCALAR | {"cost": {"stage": "(u^2 - 1)^2"}}) as mpc:
        assert mpc.solver_name == "sqp"
        assert mpc.solve([0.0]).cost == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_elimination_solves_a_sparse_system_and_its_transpose(seed, tmp_path):
    rng, library = np.random.default_rng(seed), tmp_path / "elimination.so"
    library.write_bytes(
        shared_library(render_c(Path(elimination.__file__).with_suffix(".c.j2")), "-O1")
    )
    dense = rng.standard_normal((40, 40)) * (rng.random((40, 40)) < 0.04) + 5 * np.eye(40)
    places = sparse.csr_array(dense)
    values, places.data = places.data, np.arange(1, places.nnz + 1)
    for code in (library, None):
        system = elimination.Elimination(places, values, np.full(40, 8), code)
        z, r = rng.standard_normal((40, 8)), rng.standard_normal(40)
        system.z[:], system.r[:] = z, r
        system.solve()
        system.solve_transposed()
        assert system.z == pytest.approx(np.linalg.solve(dense, z))
        assert system.r == pytest.approx(np.linalg.solve(dense.T, r))
