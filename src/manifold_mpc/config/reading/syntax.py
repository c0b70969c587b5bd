"""Parsing a config's text into YAML nodes, with messages for common mistakes."""

import re
from contextlib import suppress
from itertools import pairwise

import yaml

from manifold_mpc.errors import UserError

_CUT = "inside {...} or [...] a comma ends the value."


def compose(text: str, label: str) -> yaml.Node | None:
    """Returns the file's one document. Empty ones, as after a closing `---`, do not count."""
    text = _cleaned(text)
    try:
        roots = [root for root in _documents(text) if not _is_empty(root)]
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        line = mark.line + 1 if mark else 1
        if "'\\t'" in (error.problem or "") or _tab_indents(text, line):
            raise UserError(
                f"{label}:{line}: this line is indented with a tab, which YAML forbids. "
                "Replace the tabs with spaces."
            ) from None
        raise UserError(
            f"{label}:{line}: not valid YAML: {error.problem}. Indent with spaces, close every "
            "bracket, and quote an expression that has a comma, a colon or an index."
        ) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise UserError(
            f"{label}:{line}: not valid YAML: it has the control character "
            f"U+{error.character:04X}. Delete it."
        ) from None
    except RecursionError:
        raise UserError(f"{label}: not valid YAML: too deeply nested") from None
    if len(roots) > 1:
        raise UserError(
            f"{label}:{roots[1].start_mark.line + 1}: a second YAML document starts here, and a "
            "config is one. Remove the `---` above this line."
        )
    return roots[0] if roots else None


def _cleaned(text: str) -> str:
    """Without what copying from a page or padding a file adds. Every line keeps its number."""
    text = re.sub(r"(?m)^```(?:ya?ml)? *$", "", text.rstrip("\0\x1a"))
    return re.sub(r"(?<!\w)[\xa0\u202f]|[\xa0\u202f](?!\w)", " ", text)  # no-break spaces


def _composed_by_libyaml(text: str) -> list[yaml.Node]:
    """Parses with libyaml, which is several times faster than PyYAML's own parser.

    PyYAML still builds the nodes. On deep nesting its composer raises RecursionError, whereas the
    compiled one overflows the stack and kills the process.
    """

    class Loader(yaml.composer.Composer, yaml.CBaseLoader):
        def __init__(self, stream: str) -> None:
            yaml.CBaseLoader.__init__(self, stream)
            yaml.composer.Composer.__init__(self)

    return list(yaml.compose_all(text, Loader=Loader))


def _documents(text: str) -> list[yaml.Node]:
    if yaml.__with_libyaml__:
        with suppress(yaml.YAMLError):  # PyYAML's own parser describes a mistake more precisely
            return _composed_by_libyaml(text)
    try:
        return list(yaml.compose_all(text, Loader=yaml.SafeLoader))
    except yaml.scanner.ScannerError:
        if "\t" not in text:
            raise
    # YAML forbids only the tabs that indent, but PyYAML refuses those between words too.
    lines = [
        line if _indent_has_tab(line) else line.replace("\t", " ") for line in text.split("\n")
    ]
    return list(yaml.compose_all("\n".join(lines), Loader=yaml.SafeLoader))


def _indent_has_tab(line: str) -> bool:
    content = line.lstrip(" \t")
    return content[:1] not in ("", "#") and "\t" in line[: -len(content)]


def _tab_indents(text: str, line: int) -> bool:
    return any(map(_indent_has_tab, text.split("\n")[line - 1 : line]))


def _is_empty(node: yaml.Node) -> bool:
    return isinstance(node, yaml.ScalarNode) and not node.value and not node.style


def stray_comma(node: yaml.CollectionNode) -> tuple[int, str] | None:
    """Returns the line and a message if a comma inside `{...}` or `[...]` has split a value."""
    if not node.flow_style:
        return None
    if isinstance(node, yaml.SequenceNode):
        return _inside_brackets(node.value)
    return _inside_brackets([part for pair in node.value for part in pair]) or _left_over(node)


def _is_plain(node: yaml.Node) -> bool:
    return isinstance(node, yaml.ScalarNode) and bool(node.value) and not node.style


def _inside_brackets(parts: list[yaml.Node]) -> tuple[int, str] | None:
    depth = 0
    pieces: list[yaml.Node] = []
    for part in filter(_is_plain, parts):
        opened = part.value.count("(") - part.value.count(")")
        if not pieces and opened <= 0:
            continue
        depth += opened
        pieces.append(part)
        if depth <= 0:
            whole = ", ".join(piece.value for piece in pieces)[:200]
            fix = f'Put the expression in quotes: "{whole}".'
            if re.fullmatch(r"\([^()]*\)", whole):
                fix = f"A list takes square brackets: [{whole[1:-1]}]."
            return pieces[0].start_mark.line + 1, f"{_CUT} {fix}"
    return None


def _left_over(node: yaml.Node) -> tuple[int, str] | None:
    """What follows such a comma in a mapping becomes a key that is no name and has no value."""
    for (_, before), (key, value) in pairwise(node.value):
        if not (_is_plain(before) and _is_plain(key) and _is_empty(value)):
            continue
        if re.fullmatch(r"\w+", key.value) and not key.value[0].isdigit():
            continue
        fix = "Put a list in square brackets, and give each constraint an entry of its own."
        if key.value[0].isdigit() and key.start_mark.index == before.end_mark.index + 1:
            fix = "Write decimals with a point, and thousands with no separator."
        return key.start_mark.line + 1, f"{_CUT} Here it cuts off {key.value[:60]!r}. {fix}"
    return None
