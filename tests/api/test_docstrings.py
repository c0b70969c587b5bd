"""Every public function, class and method says what it does and lists its parameters."""

import importlib
import inspect
import pkgutil
import re
import typing

import pytest

import manifold_mpc
from manifold_mpc import api, online


def exported():
    """The names that users import, the loop that `start` returns, and all of api/ and online/."""
    for package in (manifold_mpc, online):
        yield from (getattr(package, name) for name in package.__all__ if name != "__version__")
    yield typing.get_type_hints(manifold_mpc.Controller.start)["return"]
    for package in (api, online):
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            for name, value in vars(importlib.import_module(found.name)).items():
                if not name.startswith("_") and getattr(value, "__module__", None) == found.name:
                    yield value


def with_members(value):
    yield value
    for name, member in inspect.getmembers(value) if inspect.isclass(value) else ():
        member = getattr(member, "fget", None) or getattr(member, "func", member)
        if inspect.isroutine(member) and (name == "__call__" or not name.startswith("_")):
            yield member


SURFACE = {
    f"{each.__module__}.{each.__qualname__}": each
    for value in exported()
    for each in with_members(value)
}


def listed(docstring, *sections):
    """The names under these headings of a NumPy-style docstring."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}$", docstring, flags=re.MULTILINE)
    bodies = [
        body for title, body in zip(parts[1::2], parts[2::2], strict=True) if title in sections
    ]
    lines = re.findall(r"^\**(\w[\w, ]*?)(?: :.*)?$", "\n".join(bodies), flags=re.MULTILINE)
    return {name for line in lines for name in line.split(", ")}


@pytest.mark.parametrize("name", SURFACE)
def test_the_docstring_has_a_summary_and_every_parameter(name):
    value = SURFACE[name]
    docstring = inspect.cleandoc(value.__doc__ or "")
    assert docstring.partition("\n\n")[0].endswith("."), "it must begin with a sentence"
    parameters = {
        each
        for each in inspect.signature(value).parameters
        if each != "self" and not each.startswith("_")
    }
    if inspect.isclass(value):
        docstring += "\n\n" + inspect.cleandoc(value.__init__.__doc__ or "")
    assert parameters <= listed(docstring, "Parameters", "Attributes")
    assert listed(docstring, "Parameters") <= parameters
