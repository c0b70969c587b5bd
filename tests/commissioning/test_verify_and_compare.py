"""Verifying and comparing saved linear controllers, whose costs are known in closed form."""

import numpy as np
import pandas as pd
import pytest
from export.deployment import LAW, TANKS, deployed
from helpers import ROOT, configured, write

import manifold_mpc
from manifold_mpc.cli import main
from manifold_mpc.commissioning.plant import config_for
from manifold_mpc.commissioning.verification.validation import with_saved_back_offs
from manifold_mpc.config.reading.document import Document
from manifold_mpc.config.reading.loading import workflow_folder
from manifold_mpc.features.view import View
from manifold_mpc.model.model import Model
from manifold_mpc.pipeline.planning.plan import Plan
from manifold_mpc.pipeline.planning.settings import Settings
from manifold_mpc.runtime import storage
from manifold_mpc.runtime.layers import Affine
from manifold_mpc.validation.robust import decision

pytestmark = pytest.mark.slow
RELEASED = ROOT / "tests/data/release_2"
GOLDEN = (1 + 5**0.5) / 2  # x+ = x + u with the cost x^2 + u^2 has this optimal cost, and u = -x/it
PLANT = {
    "states": {"x": {"sample": [-1, 1]}},
    "inputs": {"u": {"bounds": ["-most", "most"]}},
    "define": {"gain": 1, "most": 2, "k": [1, 1]},
    "linear": {"A": [["k[0]"]], "B": [["gain"]]},
    "dt": 0.5,
    "horizon": 15,
    "cost": {"stage": "x^2 + u^2"},
    "goal": {"cost_ratio": 1.02},
    "closed_loop": {"steps": 20},
    "stress": {"sample": 40},
    "solver": {"compile": False},
}
FEW = {"stress": {"starts": 30, "sample": 5}}


def saved(path, gain=1 / GOLDEN, verdict="pass", **changes):
    """Saves u = -gain x with the settings that the workflow gives a controller."""
    config = configured({"systems": {"p": PLANT | changes}, "run": {"controllers": ["auto"]}})
    job = Settings(Plan(config), workflow_folder() / "workflow").assemble_controller(
        "p", "alpha", "auto"
    )
    interface = View(Model(job.problem), ["x"]).interface(1, np.array([[-1.0], [1.0]]))
    settings = job.origin | {"verdict": {"verdict": verdict, "reason": "As it was."}}
    storage.save(
        path, "controller", [Affine(np.array([[-gain]]), np.zeros(1))], interface, settings
    )
    return path


@pytest.fixture(scope="module")
def optimal(tmp_path_factory):
    return saved(tmp_path_factory.mktemp("saved") / "controller.npz")


def changed(name="p", **keys):
    return {"systems": {name: keys}}


def test_the_file_alone_suffices_and_stays_as_it_is(optimal, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    before = optimal.read_bytes()
    assert main(["verify", str(optimal), "--seed", "7", "--require-pass"]) == 0
    output = capsys.readouterr().out
    assert "==== PASS" in output
    assert "<= 1.02" in output
    assert "note:" not in output
    assert optimal.read_bytes() == before
    assert "<img" in (tmp_path / "verify.html").read_text()


def test_a_weakened_plant_fails_by_the_known_cost_ratio(optimal, tmp_path):
    b, k = 0.3, 1 / GOLDEN
    own = (1 + k**2) / (1 - (1 - b * k) ** 2)
    best = (1 + (1 + 4 / b**2) ** 0.5) / 2  # the Riccati equation
    result = manifold_mpc.verify(optimal, changed(define={"gain": b}, **FEW))
    assert result.verdict == "fail"
    assert result.figures["worst_cost_ratio"] == pytest.approx(own / best, rel=2e-3)
    assert "`define.gain`" in result.notes[0]
    write(file := tmp_path / "weak.yaml", changed(define={"gain": b}, **FEW))
    command = ["verify", str(optimal), str(file), "--report", str(tmp_path / "page.html")]
    assert (main(command), main([*command, "--require-pass"])) == (0, 3)


def test_a_fail_stands_until_the_goal_is_looser(tmp_path):
    file = saved(tmp_path / "failed.npz", verdict="fail")
    assert manifold_mpc.verify(file, changed(**FEW), seed=1).verdict == "fail"
    looser = changed(goal={"worst_cost_ratio": 2}, **FEW)
    assert manifold_mpc.verify(file, looser).verdict == "unknown"  # of too few initial states


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (changed(dt=1), "sample time is 0.5"),
        (changed(define={"most": 1}), "beyond its `bounds`"),
        (changed(define={"gian": 0.3}), "Did you mean 'gain'"),
        (changed(inputs={"u": {"bounds": None, "values": [-2, 2]}}), "its `values`"),
        (changed(sensors=["x"]), r"sensors are \[\]"),
        (changed(inputs={"u": {"max_step": 0.1}}, previous_input=True), "variables are"),
        (changed(**PLANT | {"inputs": {"v": {}}, "cost": {"R": [[1]]}}), r"inputs are \[u\]"),
        (changed("q", dt=0.5), "for the system 'p'"),
        ({"goal": {"cost_ratio": 1.5}}, "goal"),
    ],
)
def test_a_plant_that_contradicts_the_controller_is_refused(optimal, config, message):
    with pytest.raises(ValueError, match=message):
        manifold_mpc.verify(optimal, config)


@pytest.mark.parametrize("define", [{"k[0]": 0.9}, {"k": [0.9, 1]}])
def test_a_constant_in_a_list_reaches_the_matrix(optimal, define):
    layer = Document("", changed(define=define))
    system = config_for(manifold_mpc.load(optimal), optimal, [layer]).systems["p"]
    assert system.linear.A == [[0.9]]


def test_what_an_earlier_file_lacks_is_named():
    with pytest.raises(ValueError, match="without a model"):
        manifold_mpc.verify(ROOT / "tests/data/format_1.npz")
    with pytest.raises(ValueError, match="only as numbers"):
        manifold_mpc.verify(RELEASED / "cart.npz", changed("cart", define={"mass": 2}))
    layers = [
        RELEASED / "config.yaml",
        changed("rod", sensors=None),
        changed("rod", sensors=["T2", "T0"]),
    ]
    with pytest.raises(ValueError, match=r"sensors are \[T0, T2\]"):
        manifold_mpc.verify(RELEASED / "rod.npz", layers)


def test_the_saved_back_off_is_kept_unless_the_config_has_one(tmp_path):
    state = {"sample": [-1, 1], "bounds": [None, 1.5]}
    controller = manifold_mpc.load(
        saved(tmp_path / "c.npz", states={"x": state | {"back_off": 0.2}})
    )
    for given, kept in ((None, 0.2), (0.1, 0.1), (0, 0)):
        config = configured(changed(**PLANT | {"states": {"x": state | {"back_off": given}}}))
        assert with_saved_back_offs(config.systems["p"], controller).states["x"].back_off == kept


def test_the_estimator_stays_on_a_plant_with_another_state(monkeypatch):
    class Reached(Exception):
        pass

    def validate(robust, feedback, *_, **__):
        assert feedback.estimator is controller.parts.estimator
        assert len(robust.mpc.estimator.process) == len(feedback.estimator.process) + 1
        assert robust.run(robust.sample, feedback).estimation_error.max() < 0.05
        raise Reached

    monkeypatch.setattr(decision, "validate", validate)
    controller = manifold_mpc.load(RELEASED / "tank.npz")
    more = {
        "states": {"level": {"sample": [0.7, 1.5]}, "lag": {"sample": [0, 1]}},
        "next": {"lag": "0.5 * lag + 0.1 * flow"},
        "stress": {"starts": 8, "sample": 2},
        "closed_loop": {"steps": 12},
    }
    with pytest.raises(Reached):
        manifold_mpc.verify(controller, changed("tank", **more))


def test_a_folder_beside_a_controller(optimal, tmp_path, capsys):
    folder = tmp_path / "results/p/alpha/controllers/auto"
    saved(folder / "controller.npz", gain=0.25, verdict="fail", horizon=9, goal={})
    (tmp_path / "results/tables").mkdir()
    (tmp_path / "results/tables/controllers.csv").write_text(
        "system,parametrization,controller,status,rank\np,alpha,auto,fitted,1\n"
    )
    result = manifold_mpc.compare(optimal, tmp_path / "results")
    assert sorted(result.settings.to_numpy()[:, 1:].tolist()) == [
        ["goal.cost_ratio", "1.02", "1.01"],
        ["horizon", "15", "9"],
    ]
    assert result.verdicts["verdict"].tolist() == ["pass", "fail"]
    x = result.responses.query("variable == 'x' and run == 2").groupby("side")["value"]
    for side, gain in (("A", 1 / GOLDEN), ("B", 0.25)):
        expected = x.first()["A"] * (1 - gain) ** np.arange(20)
        np.testing.assert_allclose(x.get_group(side), expected, atol=1e-6)
    page = tmp_path / "page.html"
    assert main(["compare", str(optimal), str(folder), "--report", str(page)]) == 0
    assert "horizon" in capsys.readouterr().out
    assert "<img" in page.read_text()
    assert main(["compare", str(optimal), str(tmp_path)]) == 1


def test_files_without_a_model_are_compared_as_far_as_they_can_be():
    first = ROOT / "tests/data/format_1.npz"
    result = manifold_mpc.compare(first, first)
    assert result.responses.empty
    assert "without a model" in result.notes[-1]


def test_a_replay_takes_tuned_values_as_options_or_columns(tmp_path):
    tunable = {"define": {"top": 2.5}, "tunable": {"top": [0.1, 3]}}
    inputs = {"inputs": {"u": {"bounds": [-3, "top"]}}}
    loop = (controller := deployed(tmp_path, TANKS | tunable | inputs, [*LAW, 0])).start()
    rows = []
    for k in range(40):
        loop.tune(top=0.7 if k < 20 else 0.4)
        rows.append([0.1 * np.sin(k), 2, loop.tuned["top"], *loop([0.1 * np.sin(k)], [2])])
    table, file = pd.DataFrame(rows, columns=["b", "r", "top", "u"]), tmp_path / "log.csv"

    def replay(table, **tune):
        table.to_csv(file, index=False)
        return manifold_mpc.replay(controller, file, tune=tune)

    assert replay(table).inputs.answer == "yes"
    assert replay(table[:20].drop(columns="top"), top=0.7).inputs.answer == "yes"
    assert replay(table, top=0.7).inputs.row == 22
    assert "default, 2.5" in " ".join(replay(table.drop(columns="top")).notes)
    assert "`top` left at time 0" in replay(table.assign(top=3.5)).region.reason
    with pytest.raises(ValueError, match="outside its range"):
        replay(table, top=4)
