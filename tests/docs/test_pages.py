"""The manual's links lead somewhere, and its snippets agree with the product."""

import inspect
import re

import pytest
import yaml
from helpers import ROOT, system_of
from pages import DOCS, PAGES, code_blocks, prose

import manifold_mpc
from manifold_mpc import online
from manifold_mpc.api.objects import plain
from manifold_mpc.api.result import Result
from manifold_mpc.report.columns import COLUMNS


def anchors(page):
    """The anchors that GitHub gives to a page's headings."""
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


def relative_links(page):
    """The file and the anchor of each link that stays in the repository."""
    text = re.sub(r"`[^`\n]*`", "", prose(page))
    for target in re.findall(r"\]\(([^)\s]+)\)", text):
        if not re.match(r"\w+:", target):
            path, _, anchor = target.partition("#")
            yield (page.parent / path).resolve() if path else page, anchor


def resolves(path, anchor):
    return path.exists() and (not anchor or anchor in anchors(path))


def test_every_relative_link_and_anchor_resolves():
    broken = [
        f"{page.relative_to(ROOT)}: {path}#{anchor}"
        for page in PAGES
        for path, anchor in relative_links(page)
        if not resolves(path, anchor)
    ]
    assert not broken, "\n".join(broken)


def test_the_index_links_to_every_page():
    index = DOCS / "README.md"
    linked = {path for path, _ in relative_links(index)}
    assert set(DOCS.rglob("*.md")) - linked == {index}


def test_pages_that_code_and_configs_mention_exist():
    files = [ROOT / "config.yaml", ROOT / "Makefile", ROOT / "Snakefile"]
    for folder in ("src", "workflow", "examples", "benchmarks", "profiles", "tools"):
        for suffix in ("py", "yaml", "smk", "j2", "html", "rst", "sh"):
            files += (ROOT / folder).rglob(f"*.{suffix}")
    broken = [
        f"{file.relative_to(ROOT)}: {path}#{anchor}"
        for file in files
        for path, anchor in re.findall(r"\b(docs/[\w/-]+\.md)#?([\w-]*)", file.read_text())
        if not resolves(ROOT / path, anchor)
    ]
    assert not broken, "\n".join(broken)


def test_every_table_and_every_column_of_the_verdicts_is_described():
    text = (DOCS / "reference/files-and-tables.md").read_text()
    names = {*COLUMNS, *COLUMNS["verdicts"]} - {"system", "parametrization", "controller"}
    assert names <= set(re.findall(r"`(\w+)`", text))


def test_the_python_reference_has_every_public_function_with_its_parameters():
    public = {name: getattr(online, name) for name in online.__all__}
    functions = set(manifold_mpc.__all__) - {"Controller", "Observer", "__version__"}
    public |= {name: getattr(manifold_mpc, name) for name in functions}
    for owner in (manifold_mpc.Controller, Result):
        methods = inspect.getmembers(owner, inspect.isfunction)
        public |= {name: method for name, method in methods if not name.startswith("_")}
    text = (DOCS / "reference/python-api.md").read_text()
    for name, function in public.items():
        parameters = [
            each.name if each.default is each.empty else f"{each.name}={each.default!r}"
            for each in inspect.signature(function).parameters.values()
            if each.name != "self"
        ]
        assert f"`{name}({', '.join(parameters)})`" in text


def test_the_config_in_the_readme_is_the_starter():
    (shown,) = [text for language, text in code_blocks(ROOT / "README.md") if language == "yaml"]
    starter = yaml.safe_load((ROOT / "src/manifold_mpc/starter.yaml").read_text())
    pendulum = yaml.safe_load(shown)["systems"]["pendulum"]
    assert pendulum.items() <= starter["systems"]["pendulum"].items()
    assert system_of(pendulum).has_model


@pytest.mark.parametrize(
    ("library", "states"), [("control", ["angle", "speed"]), ("do_mpc", ["level0", "level1"])]
)
def test_the_imported_models_of_the_guide_are_accepted(library, states, tmp_path):
    blocks = code_blocks(DOCS / "how-to/use-an-existing-model.md")
    (code,) = [text for _, text in blocks if f"import {library}\n" in text]
    names = {}
    exec(code, names)
    config = plain({"systems": {"plant": names["system"]}}, tmp_path)
    assert list(system_of(config["systems"]["plant"]).states) == states
