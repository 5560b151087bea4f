"""Whether some fits are of one model to imputations of one cohort, so that they can be pooled."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np

from vcasync.core.record import FitRecord
from vcasync.errors import VcasyncError
from vcasync.estimates.fitted import Fitted
from vcasync.formula.learnt import coding_difference
from vcasync.report.summary import describe_grid
from vcasync.support.arrays import FloatArray
from vcasync.support.wording import first_few, quoted

_SAME_ESTIMATE = 1e-9  # standard errors
_SAME_MODEL = "Fit the same model to each imputation, as vc.fit does when it is given their list."
_SAME_ROWS = (
    "Imputations fill in the same cells of one cohort. Leave out the incomplete data, which mice "
    "numbers 0, and choose the subjects by what was observed."
)

# The words for each option that the fits must share, and how to read it.
_OPTIONS: dict[str, Callable[[FitRecord], Any]] = {
    "method": lambda record: record.method,
    "family": lambda record: record.family.name,
    "link": lambda record: record.family.link,
    "link's parameter": lambda record: record.family.link_parameter,
    "cluster": lambda record: record.clusters and record.clusters.column,
    "number of clusters": lambda record: record.clusters and record.clusters.count,
    "trials": lambda record: record.trials and record.trials.written,
    "weights": lambda record: record.weights,
    "offset": lambda record: record.offset,
    "visit weights": lambda record: [
        (source.kind, source.formula, source.cap, *source.terms) for source in record.weight_sources
    ],
    "time": lambda record: record.time_scale.description,
    "standardized columns": lambda record: sorted(record.standardized),
    "cov_type": lambda record: record.cov_type,
    "multiplier": lambda record: record.multiplier,
    "kernel": lambda record: record.kernel and record.kernel.name,
    "degree": lambda record: record.kernel and record.kernel.degree,
    "correlation": lambda record: record.spline and record.spline.correlation,
    "balance": lambda record: record.spline and record.spline.balance,
    "curves with a fixed df": lambda record: record.spline and list(record.spline.fixed_df),
}


def _model(record: FitRecord) -> list[Any]:
    """What a formula says, whatever its spacing."""
    terms = [(term.label, term.varying, term.asynchronous) for term in record.terms]
    return ["".join(record.response.split()), *terms]


def _counts(record: FitRecord) -> dict[str, int]:
    rows = {f"rows of {name!r}": counts.used for name, counts in record.usage.tables.items()}
    if record.event:  # An imputed end changes which readings come before it.
        rows = {}
    return {"subjects": record.n_subjects, **rows}


def _differences(first: FitRecord, other: FitRecord) -> Iterator[str]:
    """Each way in which two fits differ, with its remedy. The most telling comes first."""
    if _model(first) != _model(other):
        yield f"their formula: {first.formula!r} and {other.formula!r}. {_SAME_MODEL}"
    for name, read in _OPTIONS.items():
        if read(first) != read(other):
            yield f"their {name}: {read(first)!r} and {read(other)!r}. {_SAME_MODEL}"
    other_counts = _counts(other)
    for name, count in _counts(first).items():
        if count != other_counts.get(name, count):
            yield f"the number of {name} used: {count:,} and {other_counts[name]:,}. {_SAME_ROWS}"
    if first.event and other.event and first.event != other.event:
        a, b = (
            f"{one.n_events:,} events in {one.person_time:.6g}"
            for one in (first.event, other.event)
        )
        yield (
            f"their follow-up: {a} units of person-time, and {b}. Impute only the covariates, and "
            "keep the events and their times as they were observed."
        )
    for term, other_term in zip(first.terms, other.terms, strict=True):
        if term.columns != other_term.columns and not term.is_smooth:
            yield (
                f"the columns of the term {term.label}: {quoted(term.columns)} against "
                f"{quoted(other_term.columns)}. Give a factor the same levels, in the same order, "
                "in every imputation, and merge a level that is too rare to be in them all."
            )
    coding = coding_difference(first.encoding, other.encoding)
    if coding:
        yield coding


def require_one_model(fits: Sequence[Fitted]) -> None:
    """Refuse fits whose coefficients do not mean the same, and name the difference."""
    for number, fit in enumerate(fits[1:], start=2):
        for difference in _differences(fits[0].record, fit.record):
            raise VcasyncError(
                f"Imputations 1 and {number} cannot be pooled, because they differ in {difference}"
            )


def shared_times(fits: Sequence[Fitted]) -> FloatArray | None:
    """The times of the grid that the fits share, or None if they were given different grids.

    A kernel method keeps those times of its grid that its bandwidth supports, so its fits may
    each have lost a few.
    """
    grids = [fit.estimate.time for fit in fits]
    times = reduce(np.intersect1d, grids)
    least_share = 1.0 if fits[0].record.kernel is None else 0.5
    return times if len(times) >= least_share * max(map(len, grids)) else None


def require_one_grid(fits: Sequence[Fitted]) -> FloatArray:
    """The `shared_times`, or an error that describes the grids."""
    times = shared_times(fits)
    if times is not None:
        return times
    first = fits[0]
    number, other = next(
        (number, fit)
        for number, fit in enumerate(fits, start=1)
        if not np.array_equal(fit.estimate.time, first.estimate.time)
    )
    raise VcasyncError(
        f"Imputations 1 and {number} cannot be pooled, because they differ in the times of their "
        f"grid: {describe_grid(first)}, and {describe_grid(other)}. Give every fit the same "
        "grid=[...], or give vc.fit the list of data sets."
    )


def _are_identical(first: Fitted, second: Fitted) -> bool:
    """Whether two fits of one model have the same estimates, up to rounding."""
    a = first.estimate
    b = second.estimate
    if not np.array_equal(a.time, b.time):
        return False
    distance = np.abs(np.append(a.curves - b.curves, a.constants.estimate - b.constants.estimate))
    return not (distance > _SAME_ESTIMATE * np.append(a.se, a.constants.se)).any()


def repeats(fits: Sequence[Fitted]) -> list[str]:
    """A warning if some fits have the same estimates. If all of them do, that is an error."""
    pairs = list(combinations(range(len(fits)), 2))
    same = [f"{i + 1} and {j + 1}" for i, j in pairs if _are_identical(fits[i], fits[j])]
    if len(same) == len(pairs):
        raise VcasyncError(
            f"All {len(fits)} imputations give identical estimates, so pooling would allow nothing "
            "for the missing values. If the model uses no imputed value, fit one data set alone. "
            "Otherwise they are copies of one imputation: statsmodels' MICEData changes its frame "
            "in place, so keep a .copy() of each."
        )
    if not same:
        return []
    return [
        f"Some imputations give identical estimates: {first_few(same, 3)}. If one was given twice, "
        "the pooled standard errors are too small. Leave out the copy, unless so few values are "
        "missing that imputations agree by chance."
    ]
