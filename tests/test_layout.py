"""The structure of the source: imports run one way, and folders stay small."""

import ast
import graphlib
import subprocess
import sys
from collections import Counter, defaultdict
from functools import cache

import pytest
from helpers import ROOT

ORDER = (
    "runtime tabular config symbolic model mpc policies synthesis features manifold nn regressors "
    "export simulation validation scoring release training online studies report pipeline "
    "commissioning api"
).split()
PACKAGE = ROOT / "src/manifold_mpc"
MOST_MODULES = 16  # about 15


def imports_of(package):
    """The modules that each module imports. Local, relative and TYPE_CHECKING imports count."""
    paths = {}
    for path in package.rglob("*.py"):
        parts = path.relative_to(package.parent).with_suffix("").parts
        paths[".".join(parts).removesuffix(".__init__")] = path
    imports = {module: set() for module in paths}
    for module, path in paths.items():
        folder = path.parent.relative_to(package.parent).parts
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                imports[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                above = folder[: len(folder) + 1 - node.level] if node.level else ()
                source = ".".join(filter(None, [*above, node.module]))
                names = {f"{source}.{alias.name}" for alias in node.names}
                imports[module] |= {name if name in paths else source for name in names}
    return imports, paths


@cache
def source():
    return imports_of(PACKAGE)


def between_folders(imports, paths):
    """The folders that each folder imports from.

    The package's own modules are not one layer: `errors` is below everything and `cli` above. So
    each of them counts as a folder of its own.
    """

    def folder(module):
        name = module if paths[module].stem == "__init__" else module.rpartition(".")[0]
        return name if "." in name else module

    graph = defaultdict(set)
    for module, imported in imports.items():
        graph[folder(module)] |= {folder(each) for each in imported & paths.keys()}
        graph[folder(module)].discard(folder(module))
    return graph


def cycle_in(graph):
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return " -> ".join(reversed(error.args[1]))
    return None


def test_a_package_imports_only_from_those_before_it():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(ORDER)
    place = {f"manifold_mpc.{name}": index for index, name in enumerate(ORDER)}

    def place_of(module):
        return place.get(".".join(module.split(".")[:2]))

    upwards = [
        f"{module} -> {other}"
        for module, imported in source()[0].items()
        for other in imported
        if None not in (place_of(module), place_of(other)) and place_of(other) > place_of(module)
    ]
    assert not upwards


def test_the_library_knows_nothing_of_snakemake():
    for module, imported in source()[0].items():
        assert "snakemake" not in {name.partition(".")[0] for name in imported}, module


def test_there_is_no_import_cycle_between_modules():
    assert cycle_in(source()[0]) is None


def test_there_is_no_import_cycle_between_folders():
    assert cycle_in(between_folders(*source())) is None


@pytest.mark.parametrize(
    "statement",
    [
        "import top.a.one",
        "from top.a import one",
        "from ..a.one import name",
        "def function():\n    from top.a.one import name",
        "if TYPE_CHECKING:\n    from top.a.one import name",
    ],
)
@pytest.mark.parametrize("closing", ["two", "three"])
def test_a_hidden_cycle_is_found(tmp_path, statement, closing):
    """a.one imports b.two. An import of a.one in b.three makes a cycle of folders only."""
    files = {"a/one": "import top.b.two", "b/two": "", "b/three": "", f"b/{closing}": statement}
    for name, text in files.items():
        path = tmp_path / "top" / f"{name}.py"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    imports, paths = imports_of(tmp_path / "top")
    assert bool(cycle_in(imports)) == (closing == "two")
    assert cycle_in(between_folders(imports, paths))


def test_no_folder_has_too_many_modules():
    paths = [*(ROOT / "src").rglob("*.py"), *(ROOT / "workflow").rglob("*.py")]
    counts = Counter(str(path.parent) for path in paths if path.stem != "__init__")
    assert not {folder: count for folder, count in counts.items() if count > MOST_MODULES}


def test_no_module_reads_another_objects_private_attribute():
    command = [sys.executable, "-m", "ruff", "check", "--select", "SLF001", "src"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
