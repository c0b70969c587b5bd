"""The figure of a control law's branches."""

import numpy as np

from manifold_mpc.report.figures.manifold import _branches


def test_each_head_is_drawn_at_its_own_policies_and_over_the_variables_that_tell_them_apart():
    x = np.random.default_rng(0).uniform(-1, 1, (200, 3))
    chosen, phi = (x[:, 0] + x[:, 2] > 0.5).astype(int), 2 * x[:, :2]
    embedding = {"kind": "dmaps", "phi": phi, "selected": [1, 4]}
    view = {"x": x, "variables": ["a", "b", "c"], "embeddings": [embedding]}
    in_embedding, in_states = _branches(view, chosen).axes
    for head, drawn in enumerate(in_embedding.collections):
        assert np.array_equal(drawn.get_offsets(), phi[chosen == head])
    assert len(in_embedding.collections) == 2
    assert (in_states.get_xlabel(), in_states.get_ylabel()) == ("a", "c")
