"""Every example in the README, the manual and the docstrings runs."""

import doctest
import importlib
import re
import shlex
from decimal import Decimal
from pathlib import Path

import pytest

from vcasync.cli import main
from vcasync.support import limits

ROOT = Path(__file__).parent.parent
README = ROOT / "README.md"
MANUAL = sorted((ROOT / "docs").glob("*.md"))
FENCE = re.compile(r"^( *)```(\S*)\n(.*?)^\1```$", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"-?\d+\.\d+")


def read(path):
    return path.read_text(encoding="utf-8")


def linked_files(page):
    prose = FENCE.sub("", read(page))
    return {page.parent / path for path in re.findall(r"\]\((?!#|http)([^)#]+)", prose)}


def examples(page):
    """Each Python block as code, and each ``$ vcasync`` line as a list of arguments, in order."""
    text = read(page)
    for block in FENCE.finditer(text):
        body = re.sub(f"(?m)^{block[1]}", "", block[3])
        if block[2] == "python":
            # The blank lines make a traceback give the page's own line numbers.
            yield compile("\n" * text.count("\n", 0, block.start(3)) + body, str(page), "exec")
        else:
            for line in re.findall(r"(?m)^\$ vcasync (.*)", body.replace("\\\n", " ")):
                yield shlex.split(line, comments=True)


def run(page):
    namespace = {"__name__": "__main__"}
    for example in examples(page):
        if isinstance(example, list):
            assert main(example) == 0, example
        else:
            exec(example, namespace)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [p for p in MANUAL if any(examples(p))], ids=lambda p: p.stem)
def test_the_examples_of_a_page_run_without_a_warning(page, capsys):
    run(page)
    assert "Warning:" not in capsys.readouterr().err  # the command line prints its warnings


def test_the_readme_shows_what_its_example_prints(capsys):
    run(README)
    printed = capsys.readouterr().out
    (shown,) = (block[3] for block in FENCE.finditer(read(README)) if block[2] == "text")
    fix = "Run python -m benchmarks.readme"
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split(), fix
    for ours, theirs in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
        # Another BLAS may round the last digit the other way.
        last_digit = Decimal(10) ** Decimal(theirs).as_tuple().exponent
        assert abs(Decimal(ours) - Decimal(theirs)) <= last_digit, fix


def test_the_readme_links_to_every_page():
    assert [page.name for page in MANUAL if page not in linked_files(README)] == []


@pytest.mark.parametrize("page", [README, *MANUAL], ids=lambda p: p.stem)
def test_a_page_links_to_no_missing_page_image_or_table(page):
    assert [path for path in linked_files(page) if not path.exists()] == []


def test_no_install_hint_asks_a_registry_for_vcasync():
    sources = [README, *MANUAL, *ROOT.glob("tutorials/*.*"), *ROOT.glob("vcasync/**/*.py")]
    assert [path for path in sources if re.search(r"install\W+vcasync", read(path))] == []


def test_the_documented_limits_are_those_in_force():
    section = read(ROOT / "docs" / "reference.md").split("\n## Size limits\n")[1].split("\n## ")[0]
    shown = re.findall(r"(?m)\| ([\d,]+) \|$", section)
    assert [int(number.replace(",", "")) for number in shown] == [
        limits.MAX_FORMULA_LENGTH,
        limits.MAX_DESIGN_COLUMNS,
        limits.MAX_GRID_TIMES,
        limits.MAX_DRAWS,
    ]


WITH_DOCTESTS = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted(ROOT.glob("vcasync/**/*.py"))
    if ">>> " in read(path)
]


@pytest.mark.parametrize("module", WITH_DOCTESTS)
def test_the_examples_in_docstrings_give_what_they_show(module):
    outcome = doctest.testmod(importlib.import_module(module), verbose=False)
    assert outcome.attempted > 0
    assert outcome.failed == 0
