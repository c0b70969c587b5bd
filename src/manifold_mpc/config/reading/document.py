"""Reading one YAML file as people mean it, and remembering the line of every key.

Snakemake reads YAML 1.1, where `1e-3` is a string, `NO` a boolean, and a repeated key silently
wins. We resolve scalars by YAML 1.2's rules instead, and keys are always strings.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from manifold_mpc.config.language.size import MAX_CHARACTERS
from manifold_mpc.config.reading.syntax import compose, stray_comma
from manifold_mpc.errors import Key, UserError, dotted
from manifold_mpc.files import encoding_of

MAX_BYTES = 2_000_000
MAX_VALUES = 500_000
MAX_NESTING = 30
_TOO_DEEP = f"too large or too deeply nested; the limit is {MAX_NESTING} levels. Check its aliases."
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_INTEGER = re.compile(r"[-+]?[0-9]{1,30}")
_FLOAT = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_SPECIAL = re.compile(r"[-+]?\.(?:inf|nan)", re.IGNORECASE)


@dataclass
class Document:
    """One layer of the config. Relative paths in it resolve against `folder`."""

    label: str
    data: dict[str, Any]
    folder: Path = field(default_factory=Path)
    lines: dict[Key, int] = field(default_factory=dict)


def scalar(text: str) -> Any:
    """Returns the value of an unquoted scalar, by the rules of YAML 1.2."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if _INTEGER.fullmatch(text):
        return int(text)
    if _SPECIAL.fullmatch(text):
        return float(text.replace(".", ""))
    return float(text) if _FLOAT.fullmatch(text) else text


def _check_size(root: yaml.Node, label: str) -> None:
    """Refuses a document that its aliases make too large. Each node is measured only once."""
    sizes: dict[yaml.Node, tuple[int, int]] = {}

    def size(node: yaml.Node, depth: int) -> tuple[int, int]:
        """The number of values in a node, and of characters."""
        if isinstance(node, yaml.ScalarNode):
            return 1, len(node.value)
        if node not in sizes:
            place = f"{label}:{node.start_mark.line + 1}"
            if depth > MAX_NESTING:
                raise UserError(f"{place}: {_TOO_DEEP}")
            keys = [key for key, _ in node.value] if isinstance(node, yaml.MappingNode) else []
            items = [item for _, item in node.value] if keys else node.value
            parts = [size(each, depth + 1) for each in (*keys, *items)]
            values = 1 + sum(count for count, _ in parts[len(keys) :])
            characters = sum(length for _, length in parts)
            if values > MAX_VALUES or characters > MAX_CHARACTERS:
                raise UserError(
                    f"{place}: too large with its aliases written out: {values:,} values and "
                    f"{characters:,} characters. The limits are {MAX_VALUES:,} and "
                    f"{MAX_CHARACTERS:,}."
                )
            sizes[node] = values, characters
        return sizes[node]

    size(root, depth=0)


class _Reader:
    """Converts YAML nodes to Python values, and records the line of every key."""

    def __init__(self, label: str) -> None:
        self.label = label
        self.lines: dict[Key, int] = {}

    def value(self, node: yaml.Node, key: Key) -> Any:
        if len(key) > MAX_NESTING:
            raise UserError(f"{self.label}:{node.start_mark.line + 1}: {_TOO_DEEP}")
        self.lines.setdefault(key, node.start_mark.line + 1)
        if isinstance(node, yaml.ScalarNode):
            return node.value if node.style else scalar(node.value)
        if isinstance(node, yaml.CollectionNode) and (mistake := stray_comma(node)):
            raise UserError(
                f"{self.label}:{mistake[0]}: {dotted(key) or 'top level'}: {mistake[1]}"
            )
        if isinstance(node, yaml.SequenceNode):
            return [self.value(item, (*key, index)) for index, item in enumerate(node.value)]
        return self.mapping(node, key)

    def mapping(self, node: yaml.Node, key: Key) -> dict[str, Any]:
        own: dict[str, Any] = {}
        inherited: dict[str, Any] = {}
        for name_node, value_node in node.value:
            name, line = name_node.value, name_node.start_mark.line + 1
            if not isinstance(name, str):
                raise UserError(f"{self.label}:{line}: {dotted(key)}: a key must be a name.")
            if name in own:
                raise UserError(
                    f"{self.label}:{line}: {dotted((*key, name))}: repeated key, first on line "
                    f"{self.lines[*key, name]}. Remove one, or join the two."
                )
            self.lines[*key, name] = line
            value = self.value(value_node, (*key, name))
            parents = value if isinstance(value, list) else [value]
            if name == "<<" and all(isinstance(parent, dict) for parent in parents):
                for parent in reversed(parents):
                    inherited |= parent
            else:
                own[name] = value
        return inherited | own


def read(path: Path) -> Document:
    """Reads one config file, or raises UserError with the line of the mistake."""
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise UserError(f"{path}: larger than the limit of {MAX_BYTES:,} bytes for a config.")
    text = path.read_text(encoding=encoding_of(path))
    root = compose(text, str(path))
    if root is not None:
        _check_size(root, str(path))
    reader = _Reader(str(path))
    data = None if root is None else reader.value(root, ())
    if not isinstance(data, dict | None):
        raise UserError(f"{path}: expected keys such as `systems:` at the top level.")
    return Document(str(path), data or {}, path.parent, reader.lines)
