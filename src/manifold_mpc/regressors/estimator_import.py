"""Imports the scikit-learn estimator that a config names.

Snakemake's own process does this to check the config, so this module must not import torch.
"""

import inspect
import pkgutil
import sys
from pathlib import Path
from typing import Any

from sklearn.base import is_regressor

from manifold_mpc.config.regressors import Estimator
from manifold_mpc.errors import ConfigError
from manifold_mpc.model.imported.file_tracking import files_opened, is_users, running_a_model


def construct(settings: Estimator) -> Any:
    """Returns a new, unfitted estimator, or raises ConfigError."""
    try:
        with running_a_model(settings.estimator):  # a user's module is read from its source
            kind = pkgutil.resolve_name(settings.estimator)
    except (ImportError, AttributeError, ValueError) as error:
        raise ConfigError(
            ("estimator",), f"cannot import it ({error}). Give a path such as sklearn.svm.SVR."
        ) from None
    if not (isinstance(kind, type) and hasattr(kind, "__sklearn_tags__")):
        raise ConfigError(("estimator",), "this is not a scikit-learn estimator class.")
    try:
        estimator = kind(**settings.options)
    except TypeError as error:
        raise ConfigError(("options",), f"{error}.") from None
    if not is_regressor(estimator):
        raise ConfigError(("estimator",), "this estimator is not a regressor.")
    return estimator


def estimator_files(settings: Estimator) -> list[Path]:
    """Constructs the estimator, and returns the user's files that it is built from.

    The user's modules are forgotten afterwards, so that the next call sees them being read too.
    """
    loaded = set(sys.modules)
    try:
        with files_opened(Path.cwd()) as opened:
            classes = type(construct(settings)).__mro__
        # These add the modules that the process had imported already.
        defining = [_users_file(inspect.getmodule(each)) for each in classes]
        return sorted({*opened, *filter(None, defining)})
    finally:
        for name in set(sys.modules) - loaded:
            if _users_file(sys.modules[name]):
                del sys.modules[name]


def _users_file(module: object) -> Path | None:
    file = getattr(module, "__file__", None)
    return Path(file).resolve() if file and is_users(Path(file)) else None
