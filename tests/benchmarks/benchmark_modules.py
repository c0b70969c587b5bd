"""Imports the benchmarks and the tools, which are scripts and not part of the library."""

import importlib
import os
import sys
from unittest import mock

from helpers import ROOT


def load(name, folder="benchmarks"):
    """Imports a module as a script in that folder would, and leaves the environment as it was."""
    path = [str(ROOT / folder), *sys.path]
    with mock.patch.dict(os.environ), mock.patch.object(sys, "path", path):
        return importlib.import_module(name)
