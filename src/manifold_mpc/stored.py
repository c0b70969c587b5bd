"""The base of typed values that cross from one job to the next as JSON."""

import json
from pathlib import Path
from typing import Self

from pydantic import BaseModel, ConfigDict

from manifold_mpc.files import write_json


class Stored(BaseModel):
    """An immutable, typed value that is saved as JSON."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    def save(self, path: Path) -> None:
        """Writes the value to a JSON file."""
        write_json(path, self.model_dump())

    @classmethod
    def load(cls, path: Path) -> Self:
        """Reads and validates a value that `save` wrote."""
        return cls.model_validate(json.loads(path.read_bytes()))
