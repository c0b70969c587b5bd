"""From documents to a config that is known to be sound, before any job starts."""

from collections.abc import Sequence

from manifold_mpc.config.reading.document import Document
from manifold_mpc.config.regressors import Estimator
from manifold_mpc.config.root import Config
from manifold_mpc.model.checks.systems import located, validate_systems


def validate(documents: Sequence[Document]) -> Config:
    """Returns the config that the documents give, or raises a UserError with the mistake's line."""
    config = validate_systems(documents)
    for name, regressor in config.regressors.items():
        if isinstance(regressor, Estimator):
            from manifold_mpc.regressors.estimator_import import estimator_files  # slow to import

            with located(("regressors", name), documents):
                estimator_files(regressor)
    return config
