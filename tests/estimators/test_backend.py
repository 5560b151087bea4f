"""A backend from outside: no bandwidth, its influence in a basis, and one line in the registry."""

import numpy as np
import pytest
import statsmodels.api as sm

import vcasync as vc
from vcasync.core.record import Description
from vcasync.estimators.fit import Fit
from vcasync.estimators.protocol import Backend
from vcasync.estimators.registry import BACKENDS
from vcasync.inference.influence import Influence

TIMES = np.linspace(0.1, 0.9, 9)


class Lines(Backend):
    """Least squares in which every curve is a straight line."""

    def fit(self, design, options, arguments):
        clock, columns = design.clocks[0], design.columns()
        lines = columns[design.varying][:, None] * [np.ones_like(clock.time), clock.time]
        rows = np.vstack([columns[~design.varying], *lines])
        by_row = np.linalg.solve(rows @ rows.T, rows)
        theta = by_row @ design.response
        member = np.eye(design.n_subjects)[clock.subject]
        p, q = len(lines), len(rows) - 2 * len(lines)
        basis = np.vander(TIMES, 2, increasing=True)
        loading = np.kron(np.eye(p), basis).reshape(p, len(TIMES), -1)
        loading = np.pad(loading, ((0, 0), (0, 0), (q, 0)))
        influence = by_row * (design.response - theta @ rows) @ member
        return Fit(
            times=TIMES,
            segment=np.zeros(len(TIMES), int),
            curves=loading @ theta,
            n_subjects=np.full((p, len(TIMES)), design.n_subjects),
            constants=theta[:q],
            influence=Influence(influence, loading, n_basis=2 * p),
            leverage=Influence(by_row**2 @ member, loading**2, n_basis=2 * p).shares(),
            settings={"n_coefficients": len(rows)},
        )

    def describe(self, record):
        return Description(
            method="straight lines in time",
            estimator="Every curve was a straight line, as in Galton (1886).",
            lines=[("Coefficients", str(record.other_settings["n_coefficients"]))],
            references={"Galton (1886)": "Galton, F. (1886). Regression towards mediocrity."},
        )


@pytest.fixture
def model(reference_frames, monkeypatch):
    monkeypatch.setitem(BACKENDS, "lines", Lines())
    return vc.VaryingCoefficientModel("y ~ tv(x1) + x2", vc.LongitudinalData(reference_frames[0]))


@pytest.fixture
def res(model):
    return model.fit("lines", cov_type="sandwich", n_boot=4000)


def test_errors_and_bands_are_those_of_clustered_least_squares(res, reference_frames):
    sync = reference_frames[0]
    peer = sm.OLS.from_formula("y ~ time * x1 + x2", sync).fit(
        cov_type="cluster", cov_kwds={"groups": sync.id, "use_correction": False}
    )
    names, rows = ["x1", "time:x1"], np.vander(TIMES, 2, increasing=True)
    covariance = peer.cov_params().loc[names, names].to_numpy()
    se = np.sqrt(np.diag(rows @ covariance @ rows.T))
    np.testing.assert_allclose(res.curves.estimate.sel(term="x1"), rows @ peer.params[names])
    np.testing.assert_allclose(res.curves.se.sel(term="x1"), se)
    np.testing.assert_allclose(res.bse["x2"], peer.bse["x2"])

    draws = np.random.default_rng(0).multivariate_normal([0, 0], covariance, 50_000) @ rows.T
    critical = np.quantile(np.abs(draws / se).max(axis=1), 0.95)
    band = res.bands().sel(term="x1")
    np.testing.assert_allclose(band.upper - band.estimate, critical * se, rtol=0.04)


def test_its_summary_report_and_file_are_in_its_own_words(res, tmp_path, monkeypatch):
    monkeypatch.delitem(BACKENDS, "lines")
    loaded = vc.load(res.save(tmp_path / "fit.nc"))
    summary = str(res.summary())
    assert str(loaded.summary()) == summary
    assert loaded.bands().equals(res.bands())
    assert "straight lines in time" in summary
    assert "Coefficients:  5" in summary

    page = loaded.report(tmp_path / "fit.html").read_text(encoding="utf-8")
    assert "Every curve was a straight line" in page
    assert "Galton, F. (1886)" in page
    for text in (summary, page, res.to_xarray().attrs["vcasync"]):
        assert not {
            word for word in ("kernel", "bandwidth", "local linear") if word in text.lower()
        }


def test_it_has_no_bandwidth_to_take_or_to_give(model, res):
    with pytest.raises(vc.EstimationError, match="'lines' method has no use for `bandwidth`"):
        model.fit("lines", bandwidth=0.1)
    with pytest.raises(vc.VcasyncError, match="no bandwidth"):
        _ = res.bandwidth
    with pytest.raises(vc.VcasyncError, match="no bandwidth"):
        res.plot_bandwidth()
