"""The reactor's branch of steady states, against its known folds."""

import numpy as np
import pytest
from helpers import system_of

from manifold_mpc.config.evaluation import Bifurcation
from manifold_mpc.model.model import Model
from manifold_mpc.studies.bifurcation import steady_states


def test_the_reactors_folds_and_stability():
    branch = steady_states(Model(system_of({}, "cstr")), Bifurcation(input="T_c", output="C_B"))
    assert np.array(branch["folds"]) == pytest.approx(
        np.array([[-0.2821, 0.1573], [-1.1486, 0.76]]), abs=1e-4
    )
    conversion, stable = np.array(branch["points"])[:, 1], np.array(branch["stable"])
    assert not stable[(conversion > 0.16) & (conversion < 0.75)].any()
    assert stable[(conversion < 0.15) | (conversion > 0.77)].all()
