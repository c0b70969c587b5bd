"""The real workflow on a small version of the paper's study."""

import base64
import copy
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import FEW, ROOT, SMALL, call, snakemake, table, write

import manifold_mpc
from manifold_mpc.config.reading.overlays import merge

pytestmark = pytest.mark.slow

CONFIG = merge(
    SMALL,
    {
        "run": {
            "systems": ["bemporad_quadratic", "cstr"],
            "controllers": ["gp_poly", "tuned", "broken"],
            "observers": ["poly_gp"],
            "studies": [],
        },
        "systems": {
            "cstr": FEW
            | {"parametrizations": {"gamma": None}, "scenarios": {"set_points": {"hold": 3}}},
            "bemporad_quadratic": FEW | {"sampling": {"grid": 8, "unseen": 12}},
        },
        "regressors": {"wild": {"kind": "network", "steps": 20, "rate": 1e9}},
        "controllers": {"broken": {"encoder": "gp", "decoder": "wild"}},
    },
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    write(folder / "mine.yaml", CONFIG)
    snakemake(folder)
    return folder


def planned(folder, change=None, **options):
    """The logs of the jobs that a changed config would run, without roll-ups."""
    write(folder / "changed.yaml", merge(copy.deepcopy(CONFIG), change or {}))
    output = snakemake(folder, "-n", files=["changed.yaml"], **options)
    logs = set(re.findall(r"log: results/logs/(\S+)\.log", output))
    return {log for log in logs if not re.search("figures|summarize|structure|tables|report", log)}


def test_the_table_describes_the_saved_file(folder):
    policies = pd.read_csv(folder / "results/cstr/policies.csv")
    assert list(policies)[:7] == ["trajectory", "step", "split", "C_A", "T_r", "r", "T_c_0"]
    assert policies["split"].value_counts().to_dict() == {"train": 54, "unseen": 24, "test": 18}
    unseen = policies[policies["split"] == "unseen"]
    assert not set(unseen["trajectory"]) & set(policies.drop(unseen.index)["trajectory"])
    rate = np.exp(17.5 - 6000 / (300 + 100 * unseen["T_r"])) * unseen["C_A"]
    x = np.column_stack([rate, 1.6 * rate - unseen["T_r"], unseen["r"]])
    controller = manifold_mpc.load(folder / "results/cstr/beta/controllers/tuned/controller.npz")
    expected = np.mean(
        (controller.policy(x)[:, :, 0] - unseen.filter(like="T_c_").to_numpy()) ** 2, axis=0
    )
    rows = table(folder, "policy_mse").query(
        "parametrization == 'beta' and controller == 'tuned' and split == 'unseen'"
    )
    assert rows["step"].tolist() == list(range(20))
    assert rows["mse"].to_numpy() == pytest.approx(expected, rel=1e-6)
    assert "unseen, move 10" in (folder / "results/tables/policy_mse.md").read_text()


def test_observers_are_scored_on_unsaturated_points(folder):
    policies = pd.read_csv(folder / "results/cstr/policies.csv").query(
        "split == 'train' and abs(T_c_0) < 1.996"
    )
    observer = manifold_mpc.load(folder / "results/cstr/alpha/observers/poly_gp/observer.npz")
    errors = (
        observer(policies.filter(like="T_c_").to_numpy()[:, :, None])
        - policies[["C_A", "T_r", "r"]]
    )
    rows = table(folder, "inverse_mse").query(
        "system == 'cstr' and parametrization == 'alpha' and split == 'train'"
    )
    assert rows["points"].tolist() == [len(policies)] * 3
    assert rows["mse"].to_numpy() == pytest.approx((errors**2).mean().to_numpy(), rel=1e-6)


def test_a_diverged_fit_is_shown_and_the_others_reach_the_report(folder):
    status = table(folder, "controllers").groupby("controller")["status"].unique()
    assert status["tuned"].tolist() == ["fitted"]
    assert all("diverged" in reason for reason in status["broken"])
    assert set(table(folder, "closed_loop")["controller"]) == {"gp_poly", "tuned"}
    assert (
        "broken (alpha) failed. Training diverged" in (folder / "results/report.html").read_text()
    )
    with pytest.raises(ValueError, match="diverged"):
        manifold_mpc.load(folder / "results/cstr/alpha/controllers/broken/controller.npz")


def test_the_report_is_self_contained(folder):
    page = (folder / "results/report.html").read_text()
    assert all(
        link.startswith(("#", "data:")) for link in re.findall(r'(?:src|href)="([^"]{1,20})', page)
    )
    figures = list((folder / "results/figures").rglob("*.png"))
    assert len(re.findall(r"<figcaption>[^<]{30,}<", page)) == len(figures) > 12
    for figure in figures:
        assert base64.b64encode(figure.read_bytes()).decode() in page
        assert figure.with_suffix(".pdf").exists()
    verdicts = table(folder, "claims").set_index("claim")["verdict"]
    assert verdicts.filter(like="Two folds").tolist() == ["holds"]
    assert "No controller passes" in page
    assert verdicts.filter(like="gp_ann").tolist() == ["not tested"]


def test_snakemakes_own_report_has_the_captions(folder):
    snakemake(folder, "--report", "own.html")
    assert "only feedback can hold the plant" in (folder / "own.html").read_text()


def test_a_second_run_does_nothing(folder):
    assert "Nothing to be done" in snakemake(folder)


def test_a_new_parametrization_reuses_the_policies(folder):
    new = {"define": {"hot": "T_r^3"}, "parametrizations": {"delta": ["C_A", "hot"]}}
    jobs = planned(folder, {"systems": {"cstr": new}})
    assert "cstr/delta/fit/joint-tuned" in jobs
    assert all(job.startswith("cstr/delta/") for job in jobs)


def test_a_changed_setting_reruns_what_it_affects(folder):
    jobs = planned(folder, {"regressors": {"poly": {"degree": 2}}})
    assert {job.split("/", 2)[2] for job in jobs} == {
        "fit/decoder-poly-dmaps",
        "fit/policy_encoder-poly-dmaps",
        "assemble_controller/gp_poly",
        "assemble_observer/poly_gp",
        "closed_loop/gp_poly",
    }


def test_changed_code_reruns_what_it_affects(folder, tmp_path):
    shutil.copytree(ROOT / "src", tmp_path / "src")
    with (tmp_path / "src/manifold_mpc/regressors/gp.py").open("a") as file:
        file.write("# changed\n")
    jobs = planned(folder, env={"PYTHONPATH": str(tmp_path / "src")})
    assert {job.split("/")[-1] for job in jobs} == {
        "encoder-gp-dmaps",
        "state_decoder-gp-dmaps",
        *["gp_poly", "broken", "poly_gp"],
    }


def test_removed_variants_leave_the_tables(folder):
    write(
        folder / "less.yaml",
        {"run": {"systems": ["cstr"], "controllers": ["tuned"], "observers": []}},
    )
    snakemake(folder, "results/tables/closed_loop.csv", files=["mine.yaml", "less.yaml"])
    for name in ("policy_mse", "closed_loop", "controllers", "latency"):
        assert set(table(folder, name)["system"] + " " + table(folder, name)["controller"]) == {
            "cstr tuned"
        }
    assert table(folder, "inverse_mse").empty


def test_a_mistake_is_refused_before_any_job(tmp_path):
    (tmp_path / "mine.yaml").write_text("seed: 1\nseed: 2\n")
    output = snakemake(tmp_path, ok=False)
    assert "mine.yaml:2: seed: repeated key" in output
    assert "Traceback" not in output
    assert not (tmp_path / "results").exists()


def test_lint(tmp_path):
    assert "good condition" in call("snakemake", "-s", ROOT / "Snakefile", "--lint", cwd=tmp_path)
