"""The two promises, for the second release: splines, weights, lags, profiles and format 2."""

import json
import lzma
import pickle
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import vcasync as vc
from tests.released import program_fea7221 as program
from tests.released.program import printed
from vcasync.estimates.estimate import SplineEstimate
from vcasync.plotting.style import offscreen

KEPT = Path(__file__).parent / "fea7221"
FIGURES = json.loads(lzma.decompress((KEPT / "figures.json.xz").read_bytes()))

EXACT = 1e-8
OPTIMIZED = 1e-6  # where a calibration, a correlation or a smoothness is estimated anew
EXACT_CASES = {
    *("synchronous, df", "synchronous, constants", "check_visits", "cross-validated bandwidth"),
    *("both weights, one-step", "lag, one-step", "profiles, one-step"),
}
OPTIMIZED_USES = {"data", "models", "a result's model", "held out", "held out, visit weights"}
LARGE_CALIBRATED = "large cohort, calibrated"

pytestmark = pytest.mark.filterwarnings("ignore::vcasync.VcasyncWarning")


def _with_the_whole_allowance(splines):
    return np.einsum("jajb->jab", splines.basis_covariance)


def assert_same(found, recorded, tolerance, where=""):
    """Every recorded figure is found again. There may be new ones."""
    if isinstance(recorded, dict):
        for name, expected in recorded.items():
            assert_same(found[name], expected, tolerance, f"{where}/{name}")
    else:
        np.testing.assert_allclose(
            found, recorded, rtol=tolerance, atol=tolerance / 100, err_msg=where
        )


@pytest.mark.parametrize("name", [name for name in FIGURES["cases"] if name != LARGE_CALIBRATED])
def test_the_program_gives_the_figures_of_the_release(name, monkeypatch):
    # The band of a spline's slope covered every time, and was corrected: see CHANGELOG.md. So a new
    # fit is compared with its old allowance for bias put back. That changes only the slope's
    # errors, and what the release stored still gives the old band unaided.
    monkeypatch.setattr(SplineEstimate, "covariance_for_slopes", _with_the_whole_allowance)
    tolerance = EXACT if name in EXACT_CASES else OPTIMIZED
    assert_same(program.CASES[name](), FIGURES["cases"][name], tolerance)


@pytest.mark.parametrize("method", ["spline", "calibrated"])
def test_a_large_cohort_is_within_a_twentieth_of_a_standard_error(method):
    """Its calibration starts from a subsample, so the optimizer's tolerance enters."""
    if method == "spline":
        found, recorded = program.large_cohort("spline"), FIGURES["large cohort"]
    else:
        found, recorded = program.CASES[LARGE_CALIBRATED](), FIGURES["cases"][LARGE_CALIBRATED]
    for figure in ("estimate", "se"):
        change = np.subtract(found[figure], recorded[figure])
        assert np.max(np.abs(change) / recorded["se"]) < 0.05


@pytest.mark.parametrize("name", FIGURES["files"])
def test_a_result_file_gives_the_figures_of_the_release(name, tmp_path):
    res = vc.load(KEPT / f"{name}.nc")
    assert_same(program.of_saved(res), FIGURES["files"][name], EXACT)
    again = vc.load(res.save(tmp_path / "again.nc"))
    assert_same(program.of_file(again), program.of_file(res), EXACT)
    assert str(again.summary()) == str(res.summary())


@pytest.fixture
def unpickled():
    return pickle.loads(lzma.decompress((KEPT / "objects.pickle.xz").read_bytes()))


@pytest.mark.parametrize("name", FIGURES["pickles"])
def test_pickles_give_the_figures_of_the_release(name, unpickled):
    tolerance = OPTIMIZED if name in OPTIMIZED_USES else EXACT
    assert_same(program.USES[name](unpickled), FIGURES["pickles"][name], tolerance)


def test_pickled_results_can_be_pickled_saved_and_summarized(unpickled, tmp_path):
    for name, res in pickle.loads(pickle.dumps(unpickled))["results"].items():
        loaded = vc.load(res.save(tmp_path / f"{name}.nc"))
        recorded = FIGURES["pickles"]["results"][name]
        assert_same(program.flat(loaded.bse), recorded["bse"], EXACT, name)
        assert Counter(printed(str(loaded.summary()))) <= Counter(printed(str(res.summary())))
        assert printed(str(loaded.summary()))


def test_a_pickled_summary_shows_the_constants(unpickled):
    summary, res = unpickled["summary"], unpickled["results"]["spline"]
    for text in (summary.as_text(), summary.as_html(), summary.as_latex()):
        shown = np.abs(printed(text))
        for estimate in res.params.abs():
            assert np.min(np.abs(shown - estimate)) < 1e-3


def test_pickles_still_draw_and_report(unpickled, tmp_path):
    res, derived = unpickled["results"]["spline"], unpickled["derived"]
    page = res.report(tmp_path / "fit.html", profiles=derived["profiles"])
    assert "rising" in page.read_text(encoding="utf-8")
    with offscreen():
        for curves in (unpickled["comparison"], derived["contrast"], derived["derivative"]):
            assert curves.plot_bands().axes[0].lines
