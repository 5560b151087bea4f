"""What the methods that smooth with a kernel share: their options, and the words for them."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping

import numpy as np

from vcasync.core.design import Design
from vcasync.estimators.fit import Fit, Options
from vcasync.estimators.kernel.bandwidth import KernelOptions
from vcasync.estimators.kernel.shifted_clocks import leaking_lags, overlapping_lags, paired_at_lags
from vcasync.estimators.protocol import (
    Arguments,
    Backend,
    Description,
    Record,
    has_constants,
    has_curves,
    is_asynchronous,
    is_linear,
)
from vcasync.support.wording import duration, listed, number

KERNEL_WEIGHTS = "Cao, Zeng and Fine (2015)"
LAST_VALUE = "Cao, Li and Fine (2016)"
_REFERENCES = {
    LAST_VALUE: "Cao, H., Li, J. and Fine, J. P. (2016). On last observation carried forward and "
    "asynchronous longitudinal regression analysis. Electronic Journal of Statistics, 10, "
    "1155–1180. doi:10.1214/16-EJS1141.",
    KERNEL_WEIGHTS: "Cao, H., Zeng, D. and Fine, J. P. (2015). Regression analysis of sparse "
    "asynchronous longitudinal data. Journal of the Royal Statistical Society, Series B, 77, "
    "755–776. doi:10.1111/rssb.12086.",
}
_DEGREES = ("local constant", "local linear", "local quadratic")
_SOURCES = {
    "given": "as given",
    "rule": "by a rule, not cross-validated",
    "tie": "from a tie in cross-validation",
}
_ROLES = {
    "h": "It smooths on the response's clock alone.",
    "h1": "It weights a pair of visits by the time of the response.",
    "h2": "It weights a pair of visits by the time of the asynchronous measurement.",
}


class KernelBackend(Backend):
    """A way for Z to reach the response's time, with local polynomials for the curves."""

    arguments = ("bandwidth", "kernel", "degree", "check_dependence")
    degree = 1  # unless the user gives one
    pairs_visits = True  # so that `estimate` gets each clock shifted by its lag
    description: str

    @abstractmethod
    def estimate(self, design: Design, options: KernelOptions) -> Fit: ...

    @abstractmethod
    def pairing(self, record: Record) -> str:
        """Sentences on how the asynchronous covariates were brought to the response."""

    def errors(self, record: Record) -> str:
        """See `Description.errors`."""
        return ""

    def kernel_options(self, options: Options, arguments: Arguments) -> KernelOptions:
        degree = self.degree if arguments["degree"] is None else arguments["degree"]
        return KernelOptions.of(options, arguments["bandwidth"], arguments["kernel"], degree)

    def fit(self, design: Design, options: Options, arguments: Arguments) -> Fit:
        checked = self.kernel_options(options, arguments)
        settings = {"kernel": arguments["kernel"], "degree": checked.degree}
        if not self.pairs_visits:
            return self.estimate(design, checked).adding(settings=settings)
        fit = self.estimate(paired_at_lags(design), checked)
        notes, warnings = leaking_lags(design), overlapping_lags(design, fit)
        return fit.adding(settings=settings, notes=notes, warnings=warnings)

    def describe(self, record: Record) -> Description:
        name, degree = record["kernel"], _DEGREES[record["degree"]]
        kernel = f"{name.title() if name in ('epanechnikov', 'gaussian') else name} kernel"
        widths, narrowing = list(_widths(record)), list(_undersmoothing(record))
        extensions = _extensions(record) if self.pairs_visits else ()
        sentences, lines = [self.pairing(record), *extensions, *_solution(record, degree)], []
        if phrases := _phrases(widths):
            used = "; ".join(phrases).replace(", as given", ", set by the analyst")
            sentences.append(f"We used the {kernel} with bandwidth {used}.")
            lines.append(("Smoothing", f"{kernel}, {degree}" if has_curves(record) else kernel))
            lines += [("" if i else "Bandwidth", phrase) for i, phrase in enumerate(phrases)]
        meaning = (
            "A bandwidth sets how far away in time a visit still counts. A wider one gives less "
            "noise, and more bias."
        )
        return Description(
            method=self.description,
            estimator=" ".join([*sentences, *narrowing]),
            lines=lines,
            errors=self.errors(record),
            references=_REFERENCES,
            remedy="a wider bandwidth",
            section_title="Bandwidth" if widths else "",
            section_text=" ".join([meaning, *narrowing]),
            section_lines=[(name, f"{how}. {_ROLES[name.split()[0]]}") for name, how in widths],
        )


def _extensions(record: Record) -> Iterator[str]:
    """A sentence on what the fit adds to a published estimator, if anything."""
    added = {
        "lagged covariates": record.get("lags"),
        "several asynchronous clocks": len({t for x in record["terms"] for t in x["tables"]}) > 1,
        "visit weights": record.get("visit_weights") and is_asynchronous(record),
    }
    if used := [name for name, found in added.items() if found]:
        yield f"Its use with {listed(used)} is vcasync's own extension, without proof."


def _solution(record: Record, degree: str) -> Iterator[str]:
    if has_curves(record):
        yield f"Curves were estimated by {degree} kernel smoothing."
    if has_curves(record) and has_constants(record):
        profile = "profile least squares" if is_linear(record) else "profiling out the curves"
        yield f"Constant coefficients beside curves were estimated by {profile}."
    if not is_linear(record):
        yield (
            "The quasi-likelihood estimating equations, with working independence, were solved "
            "by iteratively reweighted least squares."
        )


def _widths(record: Record) -> Iterator[tuple[str, str]]:
    """Each bandwidth's symbol, and its value or range with how it was chosen."""
    for symbol in ("h", "h1", "h2"):
        given = record["bandwidth"].get(symbol)
        for table, value in (given if isinstance(given, Mapping) else {None: given}).items():
            if value is None:
                continue
            low, high = number(np.nanmin(value)), number(np.nanmax(value))
            length = duration(
                low if low == high else f"{low} to {high}", record["time_scale"]["unit"]
            )
            source = record["bandwidth_source"].get(symbol, "given")
            name = symbol if table is None else f"{symbol} for {table}"
            yield name, f"{length}, {_SOURCES.get(source, f'by {source}')}"


def _phrases(widths: list[tuple[str, str]]) -> list[str]:
    """Such as ``h1 = h2 = 0.5 years, by cross-validation``, for each distinct width."""
    symbols: dict[str, list[str]] = {}
    for symbol, how in widths:
        symbols.setdefault(how, []).append(symbol)
    return [" = ".join([*names, how]) for how, names in symbols.items()]


def _undersmoothing(record: Record) -> Iterator[str]:
    """A sentence for each bandwidth that is narrower than the one that won cross-validation."""
    columns = (record.get(name, ()) for name in ("cv_step", "cv_bandwidth", "cv_best", "cv_used"))
    for step, candidates, best, used in zip(*columns, strict=True):
        if np.isnan(best):  # pointwise: the winners are not kept, but each was a candidate
            widths = record["bandwidth"][step.split()[0]]
            widths = next(iter(widths.values())) if isinstance(widths, Mapping) else widths
            is_narrower = not np.isclose(np.min(widths) / candidates, 1).any()
            relation = "at each time narrower than"
        else:
            is_narrower, relation = used < 0.999 * best, f"{number(used / best, 3)} times"
        if is_narrower:
            yield (
                f"To limit bias, {step} was {relation} the width with the least "
                "cross-validation loss."
            )
