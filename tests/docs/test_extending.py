"""The worked examples of docs/development.md do what the page says."""

import textwrap

import numpy as np
import pytest
from helpers import ROOT, SCALAR, mpc_of
from pages import DOCS, code_blocks

from manifold_mpc.config.controllers import Joint
from manifold_mpc.mpc.solvers import selection
from manifold_mpc.nn import imitation
from manifold_mpc.runtime.layers import apply

X = np.random.default_rng(0).normal(size=(200, 3))
Y = X @ np.outer([1, -1, 0.5], [1, 0.5]) + 0.3  # an affine map of rank one


def block_with(words):
    (text,) = [text for _, text in code_blocks(DOCS / "development.md") if words in text]
    return text


def example(words):
    """Runs the block of code that contains these words, and returns the names that it defines."""
    names = {"__name__": __name__}
    exec(block_with(words), names)
    return names


@pytest.mark.parametrize(
    ("words", "file", "indent"),
    [
        ("rule embed:", "workflow/rules/manifold.smk", ""),
        ("def embed(", "src/manifold_mpc/pipeline/planning/settings.py", "    "),
        ("run(main)", "workflow/scripts/manifold/embed.py", ""),
    ],
)
def test_the_job_is_quoted_from_the_code(words, file, indent):
    assert textwrap.indent(block_with(words), indent) in (ROOT / file).read_text()


def test_the_regressor_recovers_an_affine_map():
    names = example("class Ridge")
    fit = names["fit"](X, Y, names["Ridge"](penalty=1e-9), seed=0)
    assert apply(fit.layers, X) == pytest.approx(Y)


def test_the_network_learns_a_map_of_its_rank():
    rng = np.random.default_rng(1)
    network = example("class LowRank")["LowRank"](n_in=3, rank=1, n_out=2, rng=rng)
    imitation.train(network, imitation.Examples(X, Y, Y, np.ones(2)), Joint(steps=600), rng)
    assert apply(network.export(), X) == pytest.approx(Y, abs=0.02)


def test_the_solver_finds_a_known_optimum_without_the_fallback(monkeypatch):
    monkeypatch.setattr(selection, "SOLVERS", (example("class CasadiSqp")["CasadiSqp"],))
    with mpc_of(SCALAR) as mpc:
        point = np.ones(1)
        outcome = mpc.solver.solve(mpc.nlp.parameter(point), mpc.cold_guess(point))
        solution = mpc.solve(point)
    assert outcome.status == "solved"
    assert outcome.cost * mpc.scaling.cost == pytest.approx(1.5)  # 1 + u^2 + (1 + u)^2 at u = -1/2
    assert solution.policy[0, 0] == pytest.approx(-0.5)
