"""The combinations of values that the discrete inputs can take, and their binary encoding."""

import math
from itertools import product

import numpy as np

from manifold_mpc.model.model import Model
from manifold_mpc.mpc.ocp.transcription import Transcription
from manifold_mpc.runtime.discrete import largest_change


def choices_of(model: Model) -> np.ndarray:
    """Returns a row for each combination of values. A continuous input is NaN in all."""
    return np.array(list(product(*[allowed or [np.nan] for allowed in model.values or ()])))


def may_follow(model: Model) -> np.ndarray:
    """Returns whether the choice in each column is within the rate limits of that in each row."""
    choices = choices_of(model)
    pairs = zip(model.values or (), model.max_step, strict=True)
    reach = [largest_change(allowed, limit) if allowed else np.inf for allowed, limit in pairs]
    return ~(np.abs(choices[:, None] - choices) > reach).any(axis=2)


def count_sequences(nlp: Transcription) -> float:
    """Returns how many sequences of choices keep the rate limits."""
    follows = may_follow(nlp.model).astype(float)
    with np.errstate(all="ignore"):
        count = np.linalg.matrix_power(follows, sum(nlp.free_stages) - 1).sum()
    return float(count) if math.isfinite(count) else math.inf


class BinaryEncoding:
    """The scaled control inputs of the whole horizon, as `offset + matrix @ v`.

    v has the continuous inputs of each free stage, and a binary variable for each gap between two
    values of a discrete one. A gap is crossed only if the one below is: `order @ v >= 0`.
    """

    def __init__(self, nlp: Transcription) -> None:
        model, scaling = nlp.model, nlp.scaling
        columns, is_binary, lowest = [], [], np.zeros(model.n_u)
        self._owners: list[int] = []
        for i, allowed in enumerate(model.values or ()):
            gaps = np.diff(allowed) / scaling.u_scale[i] if allowed else [1.0]
            lowest[i] = (allowed[0] - scaling.u_centre[i]) / scaling.u_scale[i] if allowed else 0
            columns += [gap * np.eye(model.n_u)[i] for gap in gaps]
            is_binary += [bool(allowed)] * len(gaps)
            self._owners += [i] * len(gaps)
        self._values = model.values or ()
        stages = np.eye(sum(nlp.free_stages))
        held = stages[np.cumsum(nlp.free_stages) - 1]
        self.matrix = np.kron(held, np.transpose(columns))
        self.offset = np.tile(lowest, model.horizon)
        self.is_binary = np.tile(is_binary, len(stages))
        differences = -np.diff(np.eye(len(columns)), axis=0)
        self.order = np.kron(stages, differences[np.diff(self._owners) == 0])

    def first_stage(self, choice: np.ndarray) -> np.ndarray:
        """Returns the first entries of v for a choice, with NaN for the continuous inputs."""
        pairs = zip(self._values, choice, strict=True)
        crossed = [np.less_equal(allowed[1:], u) if allowed else [np.nan] for allowed, u in pairs]
        return np.concatenate(crossed, dtype=float)
