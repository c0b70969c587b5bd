"""From documents to a config that is known to be sound, before any job starts."""

from collections.abc import Sequence
from pathlib import Path

from manifold_mpc.config import layers
from manifold_mpc.config.document import Document
from manifold_mpc.config.regressors import Estimator
from manifold_mpc.config.root import Config
from manifold_mpc.errors import ConfigError, Key, UserError
from manifold_mpc.mpc.checks import check_system


def validate(documents: Sequence[Document]) -> Config:
    config = layers.combine(documents)
    section: Key = ()
    try:
        for name in config.run.systems:
            section = ("systems", name)
            check_system(config.systems[name])
            data, output = config.systems[name].data, Path(config.results, name, "policies.csv")
            if data and Path(data).resolve() == output.resolve():
                raise ConfigError(
                    ("data",), "the run would overwrite this file. Copy it elsewhere."
                )
        for name, regressor in config.regressors.items():
            if isinstance(regressor, Estimator):
                from manifold_mpc.regressors.estimator import construct  # slow to import

                section = ("regressors", name)
                construct(regressor)
    except ConfigError as error:
        mistake = ConfigError((*section, *error.key), error.message)
        raise UserError(layers.locate(mistake, documents)) from None
    return config
