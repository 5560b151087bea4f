"""The model: a formula bound to data."""

import inspect
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from types import FrameType
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from vcasync.data.container import LongitudinalData, tables_of
from vcasync.errors import DataError, one_of, warn
from vcasync.estimators.bandwidth import Bandwidth, CrossValidation
from vcasync.estimators.cautions import FEW_DEGREES_OF_FREEDOM, list_times
from vcasync.estimators.families import Family, family_source, resolve_family
from vcasync.estimators.protocol import Fit
from vcasync.estimators.registry import BACKENDS
from vcasync.estimators.step import bandwidth_used, subjects_on_every_clock
from vcasync.formula import ModelFrame, build_design, capture_context
from vcasync.inference.variance import Uncertainty, uncertainty
from vcasync.model.dependence import dependence_table, dependence_warnings
from vcasync.model.options import check_options, check_size, whole_number
from vcasync.model.record import Source, call_source, versions
from vcasync.results.dataset import build_dataset
from vcasync.results.results import VaryingCoefficientResults
from vcasync.smoothing.design import Design
from vcasync.support.limits import MAX_DRAWS
from vcasync.support.progress import showing

MIN_SUBJECTS = 3
FEW_SUBJECTS = 100


def _caller() -> FrameType:
    """The first frame outside this module."""
    frame = inspect.currentframe()
    assert frame is not None
    while frame.f_back is not None and frame.f_globals is globals():
        frame = frame.f_back
    return frame


def _weak_spots(design: Design, fit: Fit, spread: Uncertainty) -> Iterator[str]:
    """Warnings that hold for every backend."""
    if (n := subjects_on_every_clock(design)) < FEW_SUBJECTS:
        yield (
            f"Only {n} subjects have the data that the model needs. With fewer than "
            f"{FEW_SUBJECTS}, intervals and bands cover less often than they claim."
        )
    p = len(fit.estimates.curve_names)
    if (exact := (np.einsum("tjj->jt", spread.covariance)[:p] == 0).any(axis=0)).any():
        yield (
            f"The response is fitted exactly at {list_times(fit.times, exact)}, as change from "
            "baseline is at baseline. The standard error there is zero, and tests take the "
            "estimate there as known. To test the other times alone, leave it out of `grid`."
        )
    thin = np.einsum("tjj->jt", spread.leverage_products) > 1 / FEW_DEGREES_OF_FREEDOM
    thin_constant = np.diag(spread.constant_leverage_products) > 1 / FEW_DEGREES_OF_FREEDOM
    weak = [
        f"{name!r} at {list_times(fit.times, times)}"
        for name, times in zip(fit.estimates.curve_names, thin, strict=False)
        if times.any()
    ]
    weak += [repr(fit.estimates.constant_names[j]) for j in np.flatnonzero(thin_constant)]
    if weak:
        yield (
            f"A few subjects decide the estimate of {'; '.join(weak)} (under "
            f"{FEW_DEGREES_OF_FREEDOM} degrees of freedom), so its error is unreliable. A rare "
            "level or an outlying value does this. Use a wider bandwidth, or fewer varying terms."
        )


class VaryingCoefficientModel:
    """A regression whose coefficients may vary in time and whose covariates may be asynchronous.

    Parameters
    ----------
    formula : str
        Such as ``"MMSE ~ tv(Age) + APOE4 + async(FA)"``. ``tv()`` makes a coefficient a curve,
        and ``async()`` reads a column from another clock. The intercept is a curve unless the
        formula has ``const(1)`` or ``0``.
    data : LongitudinalData
        The tables.
    family : {"gaussian", "binomial", "poisson"} or statsmodels family
        The response's link and variance function.
    weights : str, optional
        A baseline column with each subject's sampling weight.
    offset : str, optional
        A column of the response's table that is added to the linear predictor.
    missing : {"drop", "raise"}
        What to do with a row that lacks a value the formula uses. Dropped rows are counted.
    context : mapping, optional
        The functions and values that the formula may use. By default, the caller's own.

    Examples
    --------
    >>> import vcasync as vc
    >>> data = vc.simulate(400, seed=1)  # synthetic
    >>> res = vc.VaryingCoefficientModel("y ~ tv(x) + tv(async(z))", data).fit()
    >>> res.curves["term"].values.tolist()
    ['Intercept', 'x', 'z']
    """

    def __init__(
        self,
        formula: str,
        data: LongitudinalData,
        *,
        family: Any = "gaussian",
        weights: str | None = None,
        offset: str | None = None,
        missing: str = "drop",
        context: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(data, LongitudinalData):
            raise DataError(
                f"`data` must be a LongitudinalData, not {type(data).__name__}. Wrap the tables: "
                "vc.LongitudinalData(visits, scans, id=..., time=...)."
            )
        self._formula, self._data, self._family_given = formula, data, family
        self._family = resolve_family(family)
        self._weights, self._offset, self._missing = weights, offset, missing
        self._context = capture_context(formula, _caller()) if context is None else dict(context)
        self._frame = self._build(every_clock=True)
        if (n := self._frame.design.n_subjects) < MIN_SUBJECTS:
            raise DataError(
                f"Only {n} subject{'s have' if n > 1 else ' has'} the data that the formula needs. "
                "Standard errors come from comparing subjects, which takes dozens of them. "
                "Check the id column, and the missing values."
            )
        for message in self._frame.warnings:
            warn(message)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: LongitudinalData,
        *,
        family: Any = "gaussian",
        weights: str | None = None,
        offset: str | None = None,
        missing: str = "drop",
        context: Mapping[str, Any] | None = None,
    ) -> Self:
        """Make a model, under the name that statsmodels uses.

        Parameters
        ----------
        formula, data, family, weights, offset, missing, context
            As for the class.

        Returns
        -------
        VaryingCoefficientModel
        """
        return cls(
            formula,
            data,
            family=family,
            weights=weights,
            offset=offset,
            missing=missing,
            context=context,
        )

    @property
    def formula(self) -> str:
        """The formula."""
        return self._formula

    @property
    def data(self) -> LongitudinalData:
        """The tables."""
        return self._data

    @property
    def family(self) -> Any:
        """The family, as it was given."""
        return self._family_given

    def __repr__(self) -> str:
        return f"<VaryingCoefficientModel {self._formula!r}, {self._family.name} family>"

    def _build(self, *, every_clock: bool) -> ModelFrame:
        frame = build_design(
            self._formula,
            self._data,
            weights=self._weights,
            offset=self._offset,
            missing=self._missing,
            context=self._context,
            every_clock=every_clock,
        )
        self._family.check_response(frame.response, frame.design.response)
        return frame

    def fit(
        self,
        method: str = "one-step",
        *,
        bandwidth: str | float | Bandwidth | CrossValidation = "cv",
        kernel: str = "epanechnikov",
        degree: int | None = None,
        grid: ArrayLike | int | None = None,
        cov_type: str = "jackknife",
        multiplier: str = "normal",
        n_boot: int = 1000,
        seed: int = 0,
        progress: bool | None = None,
        check_dependence: bool = True,
    ) -> VaryingCoefficientResults:
        """Estimate the curves and the constants.

        Parameters
        ----------
        method : str
            ``"one-step"``, ``"two-step-centering"``, ``"two-step-vcm"``, ``"calibrated"``,
            ``"last-value"``, ``"weighted-last-value"`` or ``"half-kernel"``.
        bandwidth : "cv", float, Bandwidth or CrossValidation
            A number, in the unit of time, sets every width.
        kernel : {"epanechnikov", "uniform", "gaussian", "triangular"}
            The weight function. The Gaussian's bandwidth is its standard deviation.
        degree : {0, 1, 2}, optional
            Of the local polynomial. The default is 2 for ``"calibrated"`` and 1 otherwise.
        grid : array_like or int, optional
            The times at which to give the curves. A count, or by default 101, spreads that many
            over the data, adds any scheduled visit times, and keeps those with enough subjects.
        cov_type : {"jackknife", "sandwich"}
            Leave-one-subject-out errors with Student's t, or the paper's formulas.
        multiplier : {"normal", "rademacher"}
            The wild bootstrap's multipliers.
        n_boot : int
            The number of bootstrap draws, for bands and tests.
        seed : int
            Seeds the draws. The same call gives the same numbers.
        progress : bool, optional
            Whether to show a bar. By default one shows after two seconds, in a terminal or a
            notebook.
        check_dependence : bool
            Whether a two-step fit tests its assumption, and warns if the test rejects.

        Returns
        -------
        VaryingCoefficientResults

        Examples
        --------
        >>> import vcasync as vc
        >>> model = vc.VaryingCoefficientModel("y ~ x + tv(async(z))", vc.simulate(400, seed=1))
        >>> model.fit("two-step-centering", bandwidth=0.08).bandwidth
        Bandwidth(h=0.08, h1=0.08, h2=0.08)
        """
        backend = BACKENDS[one_of("method", method, BACKENDS)]
        options = check_options(
            self._family,
            bandwidth=bandwidth,
            kernel=kernel,
            degree=backend.degree if degree is None else degree,
            grid=grid,
            cov_type=cov_type,
            seed=seed,
        )
        settings: dict[str, Any] = {
            "method": method,
            "kernel": kernel,
            "degree": options.degree,
            "cov_type": cov_type,
            "multiplier": one_of("multiplier", multiplier, ("normal", "rademacher")),
            "n_boot": whole_number("n_boot", n_boot, 1, MAX_DRAWS),
            "seed": options.seed,
        }
        frame = self._frame
        if frame.n_incomplete and not backend.every_clock:
            frame = self._build(every_clock=False)
        design = frame.design
        check_size(design, options, settings["n_boot"])

        with showing(progress):
            fit = backend.fit(design, options)
            spread = uncertainty(fit.estimates, multiplier, settings["n_boot"], options.seed)
            warnings = [*fit.warnings, *_weak_spots(design, fit, spread)]
            if backend.assumes_independence and check_dependence:
                rule = replace(options, bandwidth=CrossValidation(), degree=1, jackknife=True)
                warnings += dependence_warnings(self._frame.design, rule)

        used, sources = bandwidth_used(fit.choices)
        intercept = design.varying[design.is_intercept]
        entries = {
            **settings,
            **self._describe(frame),
            "method_description": backend.description,
            "intercept": ("varying" if intercept[0] else "constant") if len(intercept) else "none",
            "bandwidth": {name: width for name, width in asdict(used).items() if width is not None},
            "bandwidth_source": sources,
            "notes": [*tables_of(self._data).notes, *fit.notes],
            "warnings": [*tables_of(self._data).warnings, *frame.warnings, *warnings],
            "call": self._call({**settings, "bandwidth": bandwidth, "grid": options.grid}),
            "versions": versions(),
        }
        for message in warnings:
            warn(message)
        return VaryingCoefficientResults(build_dataset(fit, spread, entries), model=self)

    def _describe(self, frame: ModelFrame) -> dict[str, Any]:
        return {
            "formula": self._formula,
            "response": frame.response,
            "terms": frame.terms,
            "usage": frame.usage,
            "encoding": frame.encoding,
            "time_scale": asdict(tables_of(self._data).time_scale),
            "family": self._family.to_json(),
            "weights": self._weights,
            "offset": self._offset,
            "missing": self._missing,
            "nobs": len(frame.design.response),
            "n_subjects": frame.design.n_subjects,
        }

    def _call(self, arguments: Mapping[str, Any]) -> str:
        family = None if self._family.is_linear else Source(family_source(self._family))
        own = {"family": family, "weights": self._weights, "offset": self._offset}
        return call_source(self._formula, own, arguments)

    def check_dependence(
        self,
        bandwidth: str | float | Bandwidth = "cv",
        intercept: str = "varying",
        *,
        cov_type: str = "jackknife",
    ) -> pd.DataFrame:
        """Regress each asynchronous term on the synchronous ones, with the clocks exchanged.

        The two-step methods need every one of these coefficients to be zero.

        Parameters
        ----------
        bandwidth : "cv", float or Bandwidth
            The default is the rule for constants, span × n^-0.45.
        intercept : {"varying", "constant"}
            A varying intercept keeps two means that both drift in time from looking like
            dependence. The paper's is constant.
        cov_type : {"jackknife", "sandwich"}
            As in `fit`.

        Returns
        -------
        pandas.DataFrame
            Indexed by asynchronous and synchronous term, with ``estimate``, ``se`` and
            ``pvalue`` under each of ``separately`` and ``jointly``.

        Examples
        --------
        >>> import vcasync as vc
        >>> model = vc.VaryingCoefficientModel("y ~ x + async(z)", vc.simulate(400, seed=1))
        >>> model.check_dependence().index.tolist()
        [('z', 'x')]
        """
        varying = one_of("intercept", intercept, ("varying", "constant")) == "varying"
        options = check_options(
            Family(),
            bandwidth=bandwidth,
            kernel="epanechnikov",
            degree=1,
            grid=None,
            cov_type=cov_type,
            seed=0,
        )
        terms = [term["columns"] for term in self._frame.terms]
        table, warnings = dependence_table(self._frame.design, terms, options, varying=varying)
        for message in warnings:
            warn(message)
        return table
