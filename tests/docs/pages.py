"""Reads the manual's Markdown pages."""

import re

from helpers import ROOT

DOCS = ROOT / "docs"
PAGES = sorted({*DOCS.rglob("*.md"), ROOT / "README.md", *ROOT.glob("[a-z]*/README.md")})
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def code_blocks(page):
    """The language and the text of each fenced block, in order."""
    return FENCE.findall(page.read_text())


def prose(page):
    """The page without its fenced blocks."""
    return FENCE.sub("", page.read_text())
