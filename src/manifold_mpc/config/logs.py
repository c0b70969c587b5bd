"""The keys that name a user's own policies."""

from pathlib import Path

from manifold_mpc.config.base import Section


class Logs(Section):
    data: str | None = None
    """A CSV of policies that were solved elsewhere. With it, the model is optional."""

    @property
    def files(self) -> list[Path]:
        return [Path(self.data)] if self.data else []
