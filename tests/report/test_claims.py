"""A claim must fail where it is false."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT, SCALAR, interface_of, system_of

from manifold_mpc.config.embeddings import DiffusionMaps
from manifold_mpc.features.dataset import Dataset
from manifold_mpc.manifold.learning import embed_dataset
from manifold_mpc.report.claims import evaluate_claims, verdict
from manifold_mpc.report.results import Results, SystemResults
from manifold_mpc.scoring.results import Summary
from manifold_mpc.studies.negative_controls import negative_controls
from manifold_mpc.studies.structure import describe

RNG = np.random.default_rng(0)
X = RNG.uniform(-1, 1, (500, 2))
POLICY = np.stack([np.tanh(2 * X[:, :1]), X[:, 1:] / 2, X[:, :1]], axis=1)
DATA = Dataset(X, POLICY, X, X[:, 0], False, np.full(500, "train"), interface_of(2), 2, 3, None, [])
NOTHING = Summary(
    controllers=[], observers=[], recommended=None, states=[], point=[], inputs=[], dt=1
)


def verdicts(second):
    """The reactor's claims, for two parametrizations of a law in two variables."""
    views = {
        name: {
            "embeddings": [{"kind": "dmaps"} | describe(embed_dataset(data, DiffusionMaps()), data)]
        }
        for name, data in (("alpha", DATA), ("beta", replace(DATA, x=second)))
    }
    corrupted = negative_controls(system_of(SCALAR), DATA, {"dmaps": DiffusionMaps()}, None)
    structure = {"point": ["a", "b"], "parametrizations": views, "controls": corrupted}
    results = Results({"cstr": SystemResults(structure, NOTHING, {})}, None)
    return {
        row["claim"]: row for row in evaluate_claims(results, ROOT / "workflow/report/claims.yaml")
    }


@pytest.mark.parametrize(
    ("second", "verdict"),
    [(X @ [[1, 1], [0, 2]], "holds"), (RNG.standard_normal((500, 2)), "does not hold")],
    ids=["other variables", "noise"],
)
@pytest.mark.slow
def test_the_same_manifold_needs_variables_that_determine_it(second, verdict):
    assert verdicts(second)["All parametrizations give the same manifold."]["verdict"] == verdict


def test_what_holds_for_noise_too_is_not_tested():
    row = verdicts(X)["The first control input is a much simpler function of φ than of x*."]
    assert row["verdict"] == "not tested"
    assert row["control"].endswith("which does not fail")


def test_a_claim_holds_partly_between_its_two_thresholds_in_either_direction():
    words = ["holds", "partly", "does not hold"]
    assert [verdict(value, 1, 2) for value in (1, 2, 3, np.nan)] == [*words, "does not hold"]
    assert [verdict(value, 2, 1) for value in (2, 1, 0)] == words
