"""The methods paragraph and its references."""

import re

import pytest

import vcasync as vc
from vcasync.estimates.labels import Labels
from vcasync.estimators.registry import BACKENDS
from vcasync.report.methods import methods
from vcasync.results.curves import fitted

CITATION = re.compile(r"([A-Z]\w+)(?:, [A-Z]\w+ and [A-Z]\w+| et al\.) \((\d{4})\)")
REFERENCE = re.compile(r"(\w+), .*?\((\d{4})\)")


def assert_references_are_the_citations(results, has_bands):
    fit = fitted(results)
    paragraph, section = methods(fit, Labels.of(fit), has_bands)
    listed = [REFERENCE.match(work).groups() for work in section.blocks[0].items]
    assert sorted(listed) == sorted(set(CITATION.findall(paragraph.text)))


@pytest.mark.parametrize(
    ("method", "formula", "options"),
    [
        *((method, "y ~ x + tv(async(z))", {}) for method in BACKENDS),
        ("one-step", "y ~ const(1) + async(z)", {}),
        ("one-step", "y ~ tv(x)", {}),
        ("one-step", "I(y > 1) ~ async(z)", {"family": "binomial"}),
        (
            "spline",
            "y ~ const(1) + x",
            {"visit_weights": vc.InverseIntensity("previous(y)", end=1)},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::vcasync.VcasyncWarning")
def test_the_references_are_exactly_the_works_that_the_paragraph_cites(method, formula, options):
    model = vc.VaryingCoefficientModel(formula, vc.simulate(120, seed=1), **options)
    smoothing = {} if method == "spline" else {"bandwidth": 0.3}
    results = model.fit(method, grid=[0.4, 0.6], n_boot=20, **smoothing)
    assert_references_are_the_citations(results, has_bands=False)
    assert_references_are_the_citations(results, has_bands=True)


@pytest.mark.parametrize("name", ["one-step", "last-value", "spline"])
def test_a_file_that_lists_uncited_works_gets_only_the_cited_ones(name, request):
    saved = request.config.rootpath / "tests" / "results" / "saved" / "v2" / f"{name}.nc"
    assert_references_are_the_citations(vc.load(saved), has_bands=False)
