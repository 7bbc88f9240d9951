"""The pages of the manual, and the blocks of code in them."""

import re
from typing import NamedTuple

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These two hold the commands of long measurements, which tests/benchmarks runs at a small size.
GUIDES = [page for page in PAGES if page.name not in ("performance.md", "experiments.md")]

_BLOCK = re.compile(r"^(?:<!-- not run: ([^\n]*) -->\n)?```(\w*)\n(.*?)^```$", re.M | re.S)


class Block(NamedTuple):
    excuse: str  # why no test runs it, or empty
    language: str
    code: str

    @property
    def runs(self):
        return self.language in ("sh", "python") and not self.excuse


def text_of(name):
    return (ROOT / (name if name == "README.md" else f"docs/{name}")).read_text(encoding="utf-8")


def blocks_of(name):
    text = text_of(name)
    blocks = [Block(*found) for found in _BLOCK.findall(text)]
    assert 2 * len(blocks) == text.count("```"), f"a block of {name} is indented or left open"
    return blocks


def prose_of(name):
    return _BLOCK.sub("", text_of(name))
