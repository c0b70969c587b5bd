"""Models from other tools, `manifold_mpc.run`, and what the console says."""

import os
import pty
import re
import subprocess
import warnings
from contextlib import chdir, suppress

import casadi as ca
import control
import numpy as np
import pytest
from helpers import ENV, SCALAR, call, mpc_of, system_of, write
from scipy import signal

import manifold_mpc
from manifold_mpc import online
from manifold_mpc.api.objects import plain
from manifold_mpc.model.model import Model
from manifold_mpc.pipeline.console.time_remaining import _STAGES, TimeRemaining


def lowered(system, folder):
    return plain({"systems": {"plant": system}}, folder)["systems"]["plant"]


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("kind", ["discrete", "continuous"])
def test_a_model_from_do_mpc_gives_the_policies_of_do_mpcs_own_controller(tmp_path, kind):
    with warnings.catch_warnings(action="ignore"):
        import do_mpc
    model = do_mpc.model.Model(kind)
    a, w = (model.set_variable("_x", name) for name in "aw")
    u, wind = model.set_variable("_u", "u"), model.set_variable("_p", "wind")
    rates = w, u + wind - 2 * ca.sin(a) - 0.3 * w
    for name, state, rate in zip("aw", (a, w), rates, strict=True):
        model.set_rhs(
            name, rate if kind == "continuous" else state + 0.2 * rate, process_noise=True
        )
    model.setup()
    theirs = do_mpc.controller.MPC(model)
    theirs.set_param(n_horizon=8, t_step=0.2, collocation_deg=4, collocation_ni=2)
    theirs.settings.supress_ipopt_output()
    a, w, u = model.x["a"], model.x["w"], model.u["u"]
    theirs.set_objective(lterm=a**2 + 0.1 * w**2 + 0.05 * u**2, mterm=3 * a**2)
    theirs.set_rterm(u=0.02)
    theirs.bounds["lower", "_u", "u"], theirs.bounds["upper", "_u", "u"] = -1.5, 1.5
    theirs.set_uncertainty_values(wind=np.array([0.3]))
    theirs.setup()
    system = {
        "states": {"a": {"sample": [-1, 1]}, "w": {"sample": [-1, 1]}},
        "inputs": {"u": {"bounds": [-1.5, 1.5], "step_weight": 0.02}},
        "parameters": {"wind": {"sample": [-0.5, 0.5]}},
        "previous_input": True,
        "ode" if kind == "continuous" else "next": model,
        "dt": 0.2,
        "horizon": 8,
        "cost": {"stage": "a^2 + 0.1 * w^2 + 0.05 * u^2", "terminal": "3 * a^2"},
        "integrator": {"tolerance": 1e-6},
    }
    with mpc_of(lowered(system, tmp_path)) as ours:
        for *x, last in np.random.default_rng(0).uniform(-1, 1, (6, 3)):
            theirs.x0, theirs.u0 = np.array(x), np.array([last])
            theirs.set_initial_guess()
            theirs.make_step(np.array(x))
            policy = np.array(theirs.opt_x_num_unscaled["_u", :, 0]).ravel()
            assert ours.solve([*x, 0.3, last]).policy[:, 0] == pytest.approx(policy, abs=1e-4)


X, U, D = (ca.MX.sym(name) for name in "xud")
WITH_D = SCALAR | {"parameters": {"d": {"sample": [0, 1]}}}


@pytest.mark.parametrize(
    "function",
    [
        ca.Function("f", [X, U, D], [X + 2 * U + 3 * D]),
        ca.Function("f", [D, U, X], [X + 2 * U + 3 * D], ["d", "u", "x"], ["after"]),
    ],
)
def test_a_functions_arguments_go_by_place_or_by_name(tmp_path, function):
    model = Model(system_of(lowered(WITH_D | {"next": function}, tmp_path)))
    assert float(model.dynamics(1, 10, 100)) == 321


def test_a_named_argument_may_be_an_uncertain_constant(tmp_path):
    function = ca.Function("f", [X, U, D], [X + D * U], ["x", "u", "gain"], ["after"])
    change = {"next": function, "define": {"gain": 2}, "uncertain": {"gain": [1, 3]}}
    system = system_of(lowered(SCALAR | change, tmp_path))
    assert float(Model(system.problem()).dynamics(1, 10, [])) == 21
    assert float(Model(system.true_plant()).dynamics(1, 10, 3)) == 31


SYSTEMS = {
    "control": control.ss(-1, [[2, 1]], 3, [[0, 0]], outputs=["y1"]),
    "control, sampled": control.ss(-1, [[2, 1]], 3, [[0, 0]]).sample(0.5),
    "scipy": signal.StateSpace(-1, [[2, 1]], 3, [[0, 0]]),
    "scipy, sampled": signal.StateSpace(-1, [[2, 1]], 3, [[0, 0]]).to_discrete(0.5),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_state_space_models_keep_their_time_base(tmp_path, name):
    system = WITH_D | {"next": None, "linear": SYSTEMS[name], "cost": {"stage": "y1^2"}}
    settings = system_of(lowered(system | ({} if "sampled" in name else {"dt": 0.5}), tmp_path))
    model, decay = Model(settings), np.exp(-0.5)
    assert float(model.dynamics(1, 10, 100)) == pytest.approx(decay + 120 * (1 - decay))
    assert (settings.dt, float(model.function("f", model.stage_cost)(2, 0, 0))) == (0.5, 36)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"next": ca.Function("f", [ca.vertcat(X, D), U], [X])}, r"sizes \[2, 1\]"),
        ({"next": ca.Function("f", [X, U], [ca.vertcat(X, U)])}, "2 values for 1 states"),
        (
            {
                "next": ca.Function(
                    "f", [X, U], [ca.integrator("i", "cvodes", {"x": X, "ode": -X})(x0=X)["xf"]]
                )
            },
            "not plain arithmetic",
        ),
        ({"next": "x + u"}, "there is no file x"),
        ({"next": __file__}, "no `Function`"),
        ({"next": lambda x, u: x + u}, "a function cannot stand here"),
        ({"next": None, "linear": control.tf(1, [1, 1])}, "to state space first"),
        ({"next": None, "linear": control.ss(1, 1, 1, 0, 0.1), "dt": 0.2}, "sampled at 0.1"),
        ({"next": None, "linear": control.ss(1, 1, 57.3, 0, 1, outputs=["x"])}, "output x is not"),
        (
            {"next": None, "linear": control.ss(1, [[1, 2]], 1, [[0, 0]], 1, inputs=["v", "u"])},
            "put u elsewhere",
        ),
        ({"next": None, "linear": control.ss(-1, 1, 1, 0)}, "needs the sampling time"),
        ({"next": None, "linear": control.ss(-1, 1, 1, 0, None)}, "time base open"),
    ],
)
def test_a_model_that_does_not_fit_is_refused_before_anything_runs(tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        manifold_mpc.run({"systems": {"plant": SCALAR | change}}, tmp_path)


# The MPC is u = (r - x) / 2. A line fits it, and a constant does not.
def config(controller="line", **change):
    system = SCALAR | {
        "references": {"r": {"sample": (-1, 1)}},
        "cost": {"stage": "(x - r)^2 + u^2", "terminal": "(x - r)^2"},
        "sampling": {"trajectories": np.int64(30), "steps": 2, "unseen": 4},
        "closed_loop": {"starts": 2, "steps": 20},
        "stress": {"sample": 30},
    }
    return {
        "run": {"controllers": [controller], "embeddings": [], "observers": [], "studies": []},
        "regressors": {
            "line": {"kind": "polynomial", "degree": 1},
            "flat": {"kind": "estimator", "estimator": "sklearn.dummy.DummyRegressor"},
        },
        "controllers": {name: {"kind": "direct", "regressor": name} for name in ("line", "flat")},
        "systems": {"plant": system | change},
    }


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("a, b's = <c>")


@pytest.fixture(scope="module")
def result(folder):
    with chdir(folder):
        return manifold_mpc.run(config(next=ca.Function("f", [X, U], [X + U])), "my & out", 2)


def test_a_dict_with_a_live_model_runs_to_a_verdict(folder, result):
    assert result.table("verdicts")["verdict"].tolist() == ["pass"]
    assert result.controller("plant")([1, 0.2]) == pytest.approx([-0.4], abs=1e-5)
    assert result.report == folder / "my & out/report.html"
    assert 'alt="costliest-alpha-line"' in result.report.read_text().partition("<details>")[0]
    assert "plant: pass, line (alpha)" in result._repr_html_()
    assert "<c>" not in result._repr_html_()
    for ask, message in [(result.table, "unknown table"), (result.controller, "unknown system")]:
        with pytest.raises(ValueError, match=message):
            ask("verdict")


def test_a_saved_controller_is_simulated_beside_the_mpc(folder, result):
    with chdir(folder):
        found = online.simulate(result.controller("plant"), {"x": 1, "r": [0, 0, 1]}, steps=5)
        with pytest.raises(ValueError, match="Add a value for r"):
            online.simulate(result.controller("plant"), {"x": 1})
    for law in ("controller", "mpc"):
        rows = found.table[found.table["law"] == law]
        assert rows["x"].tolist() == pytest.approx([1, 0.5, 0.25, 0.625, 0.8125], abs=1e-5)
        assert rows["cost"].iloc[0] == pytest.approx(1.25, abs=1e-5)
    assert [axes.get_title() for axes in found.plot().axes] == ["x", "r", "u"]


def test_the_same_model_runs_nothing_and_still_gets_its_answer(folder, result, capsys):
    written = result.report.stat().st_mtime_ns
    with chdir(folder):
        manifold_mpc.run(config(next=ca.Function("f", [X, U], [X + U])), "my & out", 2)
        assert "plant: pass" in capsys.readouterr().err
    assert result.report.stat().st_mtime_ns == written
    with chdir(folder):
        manifold_mpc.run("my & out/given/config.yaml")
        changed = lowered({"next": ca.Function("f", [X, U], [X - U])}, folder / "my & out/given")
    assert changed["next"] != str(folder / result.controller("plant").settings["problem"]["next"])
    again = call(
        "manifold-mpc", "run", "-c1", "--require-pass", "my & out/given/config.yaml", cwd=folder
    )
    assert "up to date" in again


def test_on_a_terminal_there_are_bars_and_a_fail_can_be_an_exit_code(tmp_path):
    write(tmp_path / "config.yaml", plain(config("flat"), tmp_path))
    ours, theirs = pty.openpty()
    command, shown = ["manifold-mpc", "run", "--cores", "2", "--require-pass"], b""
    env = ENV | {"TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen(command, cwd=tmp_path, env=env, stderr=theirs) as process:
        os.close(theirs)
        with suppress(OSError):
            while part := os.read(ours, 4096):
                shown += part
    text = re.sub(r"\x1b\[[0-9;?]*\w", "", shown.decode())
    assert process.returncode == 3
    assert re.search(r"policies +━+ +5/5", text)
    assert " left" in text
    assert "localrule" not in text
    assert "localrule" in next(tmp_path.glob(".snakemake/log/*")).read_text()
    assert re.search(
        r"plant: fail, flat \(alpha\).*report.html\s+error: no pass for plant", text, re.S
    )
    again = call("manifold-mpc", "run", "--snakemake-output", cwd=tmp_path)
    assert re.search(r"Nothing to be done.*plant: fail", again, re.S)
    assert "plant: fail" not in call("manifold-mpc", "run", "-n", cwd=tmp_path)


def test_a_failed_job_shows_its_cause_and_its_log_in_plain_lines(tmp_path, capsys):
    write(tmp_path / "a.yaml", plain(config(constraints=["x >= 100"]), tmp_path))
    with chdir(tmp_path), pytest.raises(RuntimeError, match=r"infeasible(.|\n)*log: out/logs/"):
        manifold_mpc.run("a.yaml", "out", 2)
    printed = capsys.readouterr().err
    assert re.search(r"policies 0/5, fits 0/1, verdicts 0/5, report 0/\d: starting", printed)
    assert not re.search(r"\x1b|Traceback|jobid|plant: pass", printed)


def test_the_time_left_follows_the_pace_so_far(monkeypatch):
    """Ten jobs of 3 s, two at a time, of which four are done."""
    monkeypatch.setitem(_STAGES["policies"], "solve", 3)
    headway = TimeRemaining({"solve": 10, "all": 1, "total": 11}, now=0)
    for job in range(4):
        headway.started(job, "solve", 3 * (job // 2))
        headway.ended(job, 3 * (job // 2) + 3)
    assert list(headway.stages()) == [("policies", 4, 10)]
    assert headway.seconds_left(6) == pytest.approx(9)


@pytest.mark.parametrize("name", ["a{b}", "<out>"])
def test_a_results_folder_that_snakemake_would_misread_is_refused(tmp_path, name):
    with pytest.raises(ValueError, match="as a pattern"):
        manifold_mpc.run(config(), tmp_path / name)
