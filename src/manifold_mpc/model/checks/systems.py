"""From documents to a config whose systems are known to be sound."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from manifold_mpc.config.reading import overlays
from manifold_mpc.config.reading.document import Document
from manifold_mpc.config.root import Config
from manifold_mpc.errors import ConfigError, Key, UserError
from manifold_mpc.model.checks.mistakes import check_system


@contextmanager
def located(section: Key, documents: Sequence[Document]) -> Iterator[None]:
    """Gives a mistake inside `section` its file and its line."""
    try:
        yield
    except ConfigError as error:
        mistake = ConfigError((*section, *error.key), error.message)
        raise UserError(overlays.locate(mistake, documents)) from None


def validate_systems(documents: Sequence[Document]) -> Config:
    config = overlays.combine(documents)
    for name in config.run.systems:
        with located(("systems", name), documents):
            check_system(config.systems[name])
            output = Path(config.results, name, "policies.csv").resolve()
            if any(file.resolve() == output for file in config.systems[name].files):
                raise ConfigError(
                    ("data",), "the run would overwrite this file. Copy it elsewhere."
                )
    return config
