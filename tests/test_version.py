"""The files that state the version agree."""

import re
from pathlib import Path

import vcasync as vc

ROOT = Path(__file__).parent.parent


def test_the_changelog_starts_with_this_version():
    text = (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
    assert re.findall(r"^## (\S+)", text, re.MULTILINE)[0] == vc.__version__


def test_the_citation_is_of_this_version():
    text = (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert re.findall(r"^version: (\S+)", text, re.MULTILINE) == [vc.__version__]
