"""Seeds hashed from names, so that adding or reordering jobs changes no other job's numbers."""

import hashlib
import json

import numpy as np


def derive(seed: int, *names: str | int) -> int:
    digest = hashlib.sha256(json.dumps([seed, *names]).encode()).digest()
    return int.from_bytes(digest[:4], "little")


def generator(seed: int, *names: str | int) -> np.random.Generator:
    return np.random.default_rng(derive(seed, *names))


def thin(count: int, most: int | None, seed: int = 0) -> np.ndarray:
    """Sorted indices of at most `most` of `count` rows. Smaller picks nest in larger ones."""
    return np.sort(np.random.default_rng(seed).permutation(count)[:most])
