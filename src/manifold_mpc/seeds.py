"""Seeds hashed from names, so that adding or reordering jobs changes no other job's numbers."""

import hashlib
import json

import numpy as np


def derive(seed: int, *names: str | int) -> int:
    """Returns the seed that belongs to a parent seed and some names."""
    digest = hashlib.sha256(json.dumps([seed, *names]).encode()).digest()
    return int.from_bytes(digest[:4], "little")


def generator(seed: int, *names: str | int) -> np.random.Generator:
    """Returns the random generator that belongs to a parent seed and some names."""
    return np.random.default_rng(derive(seed, *names))


def thin(count: int, most: int | None, seed: int = 0) -> np.ndarray:
    """Returns sorted indices of at most `most` of `count` rows. Smaller subsets nest in larger."""
    return np.sort(np.random.default_rng(seed).permutation(count)[:most])
