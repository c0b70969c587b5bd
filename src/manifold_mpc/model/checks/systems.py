"""Validating a config, including the checks that need each system's symbolic model."""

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
    """Adds the file and the line to a ConfigError that is raised for a key inside `section`."""
    try:
        yield
    except ConfigError as error:
        mistake = ConfigError((*section, *error.key), error.message)
        raise UserError(overlays.locate(mistake, documents)) from None


def validate_systems(documents: Sequence[Document]) -> Config:
    """Returns the validated config, or raises UserError for a mistake in a system that runs."""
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
