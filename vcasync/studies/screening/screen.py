"""Screening many columns, with one model each and control of the false discovery rate.

Every column is first fitted with the same number of bootstrap draws. Those whose p-values are too
small for so few draws to measure are then fitted again with more.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from vcasync._version import __version__
from vcasync.data.container import LongitudinalData
from vcasync.errors import (
    DataError,
    EstimationError,
    FormulaError,
    VcasyncError,
    warn,
    whole_number,
)
from vcasync.formula import capture_context
from vcasync.studies.parallel import run_tasks
from vcasync.studies.screening.candidates import (
    SLOT,
    STAND_IN,
    Candidate,
    ColumnFit,
    Fitter,
    screens_response,
    split_candidates,
)
from vcasync.studies.screening.dataset import collect
from vcasync.support.distributions import check_alpha
from vcasync.support.limits import MAX_DRAWS
from vcasync.support.progress import showing, track
from vcasync.support.warning_filters import callers_frame, thread_safe
from vcasync.support.wording import quoted

# A p-value counts as measured once this many draws lie beyond its statistic.
_EXCEEDANCES = 10


@thread_safe
def screen(
    formula: str,
    data: LongitudinalData,
    columns: Iterable[str],
    *,
    family: Any = "gaussian",
    trials: float | str | None = None,
    weights: str | None = None,
    offset: str | None = None,
    cluster: str | None = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    method: str = "one-step",
    bandwidth: Any = "cv",
    kernel: str = "epanechnikov",
    degree: int | None = None,
    grid: Any = None,
    cov_type: str = "jackknife",
    multiplier: str = "normal",
    n_boot: int = 1000,
    seed: int = 0,
    correlation: str = "independence",
    balance: bool = True,
    df: float | Mapping[str, float] | None = None,
    alpha: float = 0.05,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Fit one model for each of many columns, and control the false discovery rate across them.

    Parameters
    ----------
    formula : str
        A formula with ``{}`` where each column goes in turn, on either side of the ``~``.
    data : LongitudinalData
        The cohort.
    columns : iterable of str
        The candidates. Any name works as it is, without backticks.
    family, trials, weights, offset, cluster, missing, context
        As in `VaryingCoefficientModel`.
    method, bandwidth, kernel, degree, grid, cov_type, multiplier, seed, correlation, balance, df
        As in `VaryingCoefficientModel.fit`. In `df`, ``{}`` stands for the column too.
    n_boot : int
        Draws for every column. A column whose p-value is too small for them to measure is fitted
        again with ``10 * len(columns) / alpha`` draws, or at most 100,000. Only curves that
        involve ``{}`` count for that, or all curves if it is the response.
    alpha : float
        The false discovery rate that you will use. It sets the draws and what `plot_screen` marks.
    n_jobs : int, optional
        Workers, as in joblib; -1 is one per core. The numbers do not depend on it. An enclosing
        ``joblib.parallel_config`` chooses the backend, such as Dask.
    progress : bool, optional
        Show a bar. By default one appears after two seconds, in a terminal or notebook.

    Returns
    -------
    xarray.Dataset
        Terms are named with ``{}`` for the column. Curves, over (column, term, time):
        ``estimate`` and ``se``. Their tests, over (column, term, test), where test is ``"zero"``,
        ``"constant"`` or ``"linear"``: ``statistic``, ``pvalue`` and ``adjusted_pvalue``.
        Constants, over (column, param): ``params``, ``bse``, ``param_pvalue`` and
        ``param_adjusted_pvalue``. By column: ``n_boot``, ``n_subjects``, ``nobs``, and the
        messages ``failure`` and ``warning``. The adjustment is Benjamini and Hochberg's, across
        columns, for each term of the formula and each test on its own. Where grids differ, the
        curves are interpolated to one axis, with NaN outside each column's own grid.

    Warns
    -----
    VcasyncWarning
        If some columns failed, or their fits warned. A failed column holds NaN, and does not
        count in the adjustment.

    See Also
    --------
    plot_screen : The curves as a heat map.

    Examples
    --------
    >>> import vcasync as vc
    >>> data = vc.simulate(300, seed=1)
    >>> scans = data.asynchronous["asynchronous"]
    >>> scans["shuffled"] = scans["z"].sample(frac=1, random_state=0).to_numpy()
    >>> data = vc.LongitudinalData(data.sync, scans)
    >>> found = vc.screen("y ~ tv(x) + tv(async({}))", data, ["z", "shuffled"], bandwidth=0.1)
    >>> (found["adjusted_pvalue"].sel(term="{}", test="zero") <= 0.05).values
    array([ True, False])
    """
    if not isinstance(formula, str) or SLOT not in formula:
        raise FormulaError(
            "The formula needs {} where each column goes, as in 'y ~ tv(x) + tv(async({}))'. "
            "In an f-string, write {{}}."
        )
    if not isinstance(data, LongitudinalData):
        raise DataError(f"data must be a LongitudinalData, not a {type(data).__name__}.")
    alpha = check_alpha(alpha)
    n_boot = whole_number("n_boot", n_boot, 1)
    filled = formula.replace(SLOT, STAND_IN)
    named = [weights, offset, cluster, trials if isinstance(trials, str) else None]
    tables, candidates = split_candidates(data, _column_names(columns), filled, named)
    if context is None:
        context = capture_context(filled, callers_frame())
    model = {"family": family, "weights": weights, "offset": offset, "missing": missing}
    model["cluster"] = cluster
    if trials is not None:
        model["trials"] = trials
    options = {"method": method, "bandwidth": bandwidth, "kernel": kernel, "degree": degree}
    options |= {"grid": grid, "cov_type": cov_type, "multiplier": multiplier, "seed": seed}
    if isinstance(df, Mapping):
        df = {str(term).replace(SLOT, STAND_IN): value for term, value in df.items()}
    options |= {"correlation": correlation, "balance": balance, "df": df}
    fitter = Fitter(filled, tables, {**model, "context": context}, {**options, "n_boot": n_boot})

    with showing(progress):
        fits = _fit_each(fitter, candidates, n_jobs, "Columns")
        _report_failures(fits)
        found = collect(fits)
        more_draws = _draws_needed(found, formula, alpha)
        unresolved = _unresolved(found, formula, alpha) if more_draws > n_boot else set()
        if unresolved:
            fitter = replace(fitter, fit_options={**options, "n_boot": more_draws})
            again = [candidate for candidate in candidates if candidate.name in unresolved]
            fits |= _successful_refits(
                _fit_each(fitter, again, n_jobs, "Small p-values"), more_draws
            )
            found = collect(fits)
    found["time"].attrs["long_name"] = tables.time_scale.label
    if tables.synthetic:
        found.attrs["data"] = "synthetic"
    return found.assign_attrs(formula=formula, method=method, alpha=alpha, vcasync=__version__)


def _column_names(columns: Iterable[str]) -> list[str]:
    listed = isinstance(columns, Iterable) and not isinstance(columns, str)
    names = [str(name) for name in columns] if listed else []
    if not names:
        raise VcasyncError("columns must list the names of the columns to screen, at least one.")
    repeats = [name for name, count in Counter(names).items() if count > 1]
    if repeats:
        raise VcasyncError(f"columns has {quoted(repeats)} more than once. List each once.")
    return names


def _fit_each(
    fitter: Fitter, candidates: Sequence[Candidate], n_jobs: int | None, label: str
) -> dict[str, ColumnFit]:
    """Fit the candidates on `n_jobs` workers, under a progress bar called `label`."""
    fits = list(track(run_tasks(fitter, candidates, n_jobs), label, len(candidates)))
    return {candidate.name: fit for candidate, fit in zip(candidates, fits, strict=True)}


def _report_failures(fits: Mapping[str, ColumnFit]) -> None:
    """Warn of the columns that failed or warned, and raise if all of them failed."""
    failed = [name for name, fit in fits.items() if fit.failure]
    warned = [name for name, fit in fits.items() if fit.warnings and not fit.failure]
    if len(failed) == len(fits):
        raise EstimationError(
            f"No column could be fitted. For {failed[0]!r}: {fits[failed[0]].failure}"
        )
    if failed:
        warn(
            f"{len(failed):,} of {len(fits):,} columns failed, and are left out of the adjustment: "
            f"{quoted(failed, 5)}. The variable 'failure' has each reason. For {failed[0]!r}: "
            f"{fits[failed[0]].failure}"
        )
    if warned:
        warn(
            f"The fits of {len(warned):,} of {len(fits):,} columns warned: {quoted(warned, 5)}. "
            f"The variable 'warning' has each message. For {warned[0]!r}: "
            f"{fits[warned[0]].warnings[0]}"
        )


def _screened(found: xr.Dataset, formula: str) -> xr.Dataset:
    """The curves that the screen is about: those with the column, or all if it is the response."""
    if screens_response(formula):
        return found
    return found.isel(term=[k for k, term in enumerate(found["term"].values) if SLOT in term])


def _draws_needed(found: xr.Dataset, formula: str, alpha: float) -> int:
    """The number of bootstrap draws that can measure the smallest p-value that matters.

    Under Benjamini and Hochberg's procedure, a lone discovery among m tests needs a p-value of at
    most alpha / m.
    """
    pvalues = _screened(found, formula)["pvalue"].sel(test="zero")
    m = int(pvalues.count())
    if screens_response(formula):  # each term is then a family of its own
        m = int(pvalues.count("column").values.max(initial=0))
    if m / (MAX_DRAWS + 1) > alpha:
        warn(
            f"With at most {MAX_DRAWS:,} draws, a lone curve among {m:,} cannot reach "
            f"alpha={alpha:g}, however strong it is. Screen fewer columns at a time, or rank them "
            "by 'statistic'."
        )
    return min(math.ceil(_EXCEEDANCES * m / alpha), MAX_DRAWS)


def _unresolved(found: xr.Dataset, formula: str, alpha: float) -> set[str]:
    """The columns to fit again with more draws.

    Each has a p-value that rests on few draws beyond its statistic, and that is not yet a clear
    discovery at the false discovery rate `alpha`.
    """
    tests = _screened(found, formula)
    is_coarse = tests["pvalue"] <= _EXCEEDANCES / (tests["n_boot"] + 1)
    is_in_doubt = tests["adjusted_pvalue"] > alpha / _EXCEEDANCES
    needs_draws = (is_coarse & is_in_doubt).any(["term", "test"])
    return set(found["column"].values[needs_draws.values].tolist())


def _successful_refits(fits: Mapping[str, ColumnFit], n_boot: int) -> dict[str, ColumnFit]:
    """The second fits that succeeded. So many draws may not fit in memory."""
    failed = [name for name, fit in fits.items() if fit.failure]
    if failed:
        warn(
            f"{quoted(failed, 5)} could not be fitted with {n_boot:,} draws, so their p-values may "
            f"be too coarse for a discovery. {fits[failed[0]].failure}"
        )
    return {name: fit for name, fit in fits.items() if not fit.failure}
