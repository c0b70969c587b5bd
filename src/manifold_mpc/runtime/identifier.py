"""The identifier that ties a controller's C code and FMU to its file and its report."""

import hashlib
import json
import re
from collections.abc import Mapping

import numpy as np

from manifold_mpc.files import Record

# The settings that describe tests, and change no behaviour.
_EVIDENCE = ("verdict", "validation", "examples")
_DIGITS = 16


def identifier_of(meta: Record, arrays: Mapping[str, np.ndarray]) -> str:
    """Returns the release that wrote a file, and a digest of the file's weights and settings.

    The digest is of the entries as they are stored, so no later release computes another one.
    """
    settings = {key: value for key, value in meta["settings"].items() if key not in _EVIDENCE}
    digest = hashlib.sha256(json.dumps(meta | {"settings": settings}, sort_keys=True).encode())
    for name in sorted(arrays):
        array = arrays[name].astype(arrays[name].dtype.newbyteorder("<"))
        digest.update(json.dumps([name, array.dtype.str, array.shape]).encode())
        digest.update(array.tobytes(order="C"))
    release = re.sub(r"[^A-Za-z0-9.+]", "_", str(meta.get("release", "unrecorded")))
    return f"{release}-{digest.hexdigest()[:_DIGITS]}"
