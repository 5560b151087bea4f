import numpy as np
import pytest

import vcasync as vc
from tests.results.cohort import fitted


@pytest.fixture
def fits():
    return {"_full": fitted(), "<b>$1$": fitted("y ~ x + w + async(z)")}


def test_constants_are_grouped_by_term(fits):
    table = vc.compare(fits, alpha=0.1).constants
    assert table.index.tolist() == [
        ("w", "_full"),
        ("w", "<b>$1$"),
        ("x", "<b>$1$"),
        ("z", "<b>$1$"),
    ]
    res = fits["_full"]
    expected = [*res.params, *res.bse, *res.conf_int(0.1).loc["w"], *res.pvalues]
    assert table.loc[("w", "_full")].tolist() == expected


def test_labels_stay_text(fits):
    comparison = vc.compare(fits)
    assert "&lt;b&gt;$1$" in comparison._repr_html_()
    assert "<b>$1$" in repr(comparison)
    legend = comparison.plot_bands("x").legends[0]
    assert [text.get_text().strip() for text in legend.get_texts()][:2] == ["_full", r"<b>\$1\$"]


def test_a_panel_shows_each_fit_whether_its_coefficient_varies_or_not(fits):
    figure = vc.compare(fits).plot_bands()
    assert len(figure.axes) == 5
    curve, constant = (line.get_ydata() for line in figure.axes[1].lines[:2])
    np.testing.assert_array_equal(curve, fits["_full"].curves["estimate"].sel(term="x"))
    np.testing.assert_array_equal(constant, fits["<b>$1$"].params["x"])


def test_fits_with_different_links_get_a_warning():
    with pytest.warns(vc.VcasyncWarning, match="different links"):
        vc.compare({"linear": fitted(), "logistic": fitted("event ~ tv(x) + w", "binomial")})


def test_anything_but_a_mapping_of_results_is_refused():
    for bad in ({}, [fitted()], {"a": fitted().model}, {1: fitted(), "1": fitted()}):
        with pytest.raises(vc.VcasyncError, match=r"label|not a result"):
            vc.compare(bad)


def test_contrasts_and_differences_share_a_panel_and_profiles_get_one_for_each_label(fits):
    two = {"low": {"x": 0}, "high": {"x": 1}}
    profiles = {label: res.profiles(two) for label, res in fits.items()}
    curves = {"a": fitted().contrast({"x": 2}), "b": profiles["_full"].difference("high", "low")}
    (ax,) = vc.compare(curves).plot_bands().axes
    x = fitted().curves["estimate"].sel(term="x")
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines[:2]], [2 * x, x])
    figure = vc.compare(profiles).plot_bands(labels={"high": "Exposed"})
    assert [ax.get_title() for ax in figure.axes] == ["low", "Exposed"]
    assert vc.compare(profiles).constants.empty


def test_probabilities_beside_log_odds_get_a_warning():
    res = fitted("event ~ tv(x) + w", "binomial")
    with pytest.warns(vc.VcasyncWarning, match="different scales"):
        vc.compare({"odds": res, "risks": res.profiles({"x": {"x": 1}})})
