"""A package imports only from those before it."""

import ast

from helpers import ROOT

ORDER = (
    "runtime config tabular symbolic model mpc policies synthesis features manifold nn regressors "
    "export simulation validation scoring release training online studies report pipeline api"
).split()
PACKAGE = ROOT / "src/manifold_mpc"


def imported(path):
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_data_flows_one_way_and_the_library_knows_nothing_of_snakemake():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(ORDER)
    for place, package in enumerate(ORDER):
        for path in (PACKAGE / package).rglob("*.py"):
            for top, *below in imported(path):
                assert top != "snakemake", path
                assert top != "manifold_mpc" or below[0] not in ORDER[place + 1 :], path
