"""What the methods that smooth with a kernel share: their options, and the words for them."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from vcasync.calibration.description import REFERENCES as CALIBRATION_REFERENCES
from vcasync.core.design import Design
from vcasync.core.record import BandwidthUsed, Description, FitRecord, KernelRecord
from vcasync.estimators.fit import Fit, Options
from vcasync.estimators.kernel.bandwidth import KernelOptions
from vcasync.estimators.kernel.shifted_clocks import leaking_lags, overlapping_lags, paired_at_lags
from vcasync.estimators.protocol import PAPER, PAPER_REFERENCE, Arguments, Backend
from vcasync.support import references as works
from vcasync.support.wording import duration, listed, number

KERNEL_WEIGHTS = "Cao, Zeng and Fine (2015)"
LAST_VALUE = "Cao, Li and Fine (2016)"
_REFERENCES = {
    **CALIBRATION_REFERENCES,
    PAPER: PAPER_REFERENCE,
    LAST_VALUE: "Cao, H., Li, J. and Fine, J. P. (2016). On last observation carried forward and "
    "asynchronous longitudinal regression analysis. Electronic Journal of Statistics, 10, "
    "1155–1180. doi:10.1214/16-EJS1141.",
    KERNEL_WEIGHTS: "Cao, H., Zeng, D. and Fine, J. P. (2015). Regression analysis of sparse "
    "asynchronous longitudinal data. Journal of the Royal Statistical Society, Series B, 77, "
    "755–776. doi:10.1111/rssb.12086.",
}
_DEGREES = ("local constant", "local linear", "local quadratic")
_SOURCES = {
    "rule": "by a rule, not cross-validated",
    "tie": "from a tie in cross-validation",
}
_APPLIES_TO = {
    "h": "the first step",
    "h1": "the response's times",
    "h2": "the asynchronous times",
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
    def estimate(self, design: Design, options: KernelOptions) -> Fit:
        """Fit the method to a design, whose clocks are shifted by their lags if it pairs visits."""

    @abstractmethod
    def pairing(self, record: FitRecord) -> str:
        """Sentences on how the asynchronous covariates were brought to the response."""

    def citations(self, record: FitRecord) -> list[str]:
        """The works that `pairing` cites."""
        return []

    def errors(self, record: FitRecord) -> str:
        """See `Description.errors`."""
        return ""

    def kernel_options(self, options: Options, arguments: Arguments) -> KernelOptions:
        """The checked options, with the method's own degree if the user gave none."""
        degree = self.degree if arguments["degree"] is None else arguments["degree"]
        return KernelOptions.of(options, arguments["bandwidth"], arguments["kernel"], degree)

    def fit(self, design: Design, options: Options, arguments: Arguments) -> Fit:
        checked = self.kernel_options(options, arguments)
        settings = {"kernel": arguments["kernel"], "degree": checked.degree}
        if not self.pairs_visits:
            return self.estimate(design, checked).adding(settings=settings)
        fit = self.estimate(paired_at_lags(design), checked)
        notes = leaking_lags(design)
        warnings = overlapping_lags(design, fit)
        return fit.adding(settings=settings, notes=notes, warnings=warnings)

    def describe(self, record: FitRecord) -> Description:
        settings = record.kernel
        assert settings is not None
        degree = _DEGREES[settings.degree]
        is_proper_name = settings.name in ("epanechnikov", "gaussian")
        kernel = f"{settings.name.title() if is_proper_name else settings.name} kernel"
        widths = settings.bandwidths
        unit = record.time_scale.unit
        narrowing = list(_undersmoothing(settings))
        extensions = _extensions(record) if self.pairs_visits else ()
        sentences = [self.pairing(record), *extensions, *_solution(record, degree)]
        lines = []
        if widths:
            used = "; ".join(_phrases(widths, unit, if_given="set by the analyst"))
            sentences.append(f"We used the {kernel} with bandwidth {used}.")
            lines.append(("Smoothing", f"{kernel}, {degree}" if record.has_curves else kernel))
            for i, phrase in enumerate(_phrases(widths, unit, if_given="as given")):
                lines.append(("" if i else "Bandwidth", phrase))
            symbols = dict.fromkeys(one.symbol for one in widths)
            if "h2" in symbols:
                key = "; ".join(f"{symbol} is for {_APPLIES_TO[symbol]}" for symbol in symbols)
                lines.append(("", f"({key})"))
                sentences.append(f"Here {key}.")
        meaning = (
            "A bandwidth sets how far away in time a visit still counts. A wider one gives less "
            "noise, and more bias."
        )
        references = {cited: _REFERENCES[cited] for cited in self.citations(record)}
        references |= works.in_full(*_solution_citations(record))
        return Description(
            method=self.description,
            estimator=" ".join([*sentences, *narrowing]),
            lines=lines,
            errors=self.errors(record),
            references=references,
            counted="with data in the kernel's window around the time",
            remedy="a wider bandwidth",
            section_title="Bandwidth" if widths else "",
            section_text=" ".join([meaning, *narrowing]),
            section_lines=[
                (_name(used), f"{_value(used, unit, 'as given')}. {_ROLES[used.symbol]}")
                for used in widths
            ],
        )


def _extensions(record: FitRecord) -> Iterator[str]:
    """A sentence on what the fit adds to a published estimator, if anything."""
    tables = {table for term in record.terms for table in term.tables}
    added = {
        "lagged covariates": bool(record.lags),
        "several asynchronous clocks": len(tables) > 1,
        "visit weights": record.visit_weights is not None and record.is_asynchronous,
    }
    used = [name for name, found in added.items() if found]
    if used:
        yield f"Its use with {listed(used)} is vcasync's own extension, without proof."


def _solution_citations(record: FitRecord) -> Iterator[str]:
    """The works that `_solution` cites."""
    if record.has_curves:
        yield works.LOCAL_POLYNOMIALS
    if record.has_curves and record.has_constants:
        yield works.PROFILING


def _solution(record: FitRecord, degree: str) -> Iterator[str]:
    """The sentences on how the curves and the constants were estimated."""
    if record.has_curves:
        yield (
            f"Curves were estimated by {degree} kernel smoothing, as in {works.LOCAL_POLYNOMIALS}."
        )
    if record.has_curves and record.has_constants:
        profile = "profile least squares" if record.is_linear else "profiling out the curves"
        yield (
            f"Constant coefficients beside curves were estimated by {profile}, following "
            f"{works.PROFILING}."
        )
    if not record.is_linear:
        yield (
            "The quasi-likelihood estimating equations, with working independence, were solved "
            "by iteratively reweighted least squares."
        )


def _name(used: BandwidthUsed) -> str:
    return used.symbol if used.table is None else f"{used.symbol} for {used.table}"


def _value(used: BandwidthUsed, unit: str | None, if_given: str) -> str:
    """A bandwidth's value or range in this `unit`, and how it was chosen or else `if_given`."""
    low = number(np.nanmin(used.width))
    high = number(np.nanmax(used.width))
    length = duration(low if low == high else f"{low} to {high}", unit)
    if used.source == "given":
        return f"{length}, {if_given}"
    return f"{length}, {_SOURCES.get(used.source, f'by {used.source}')}"


def _phrases(widths: Sequence[BandwidthUsed], unit: str | None, if_given: str) -> list[str]:
    """A phrase for each distinct `_value`, such as ``h1 = h2 = 0.5 years, by cross-validation``."""
    names: dict[str, list[str]] = {}
    for used in widths:
        names.setdefault(_value(used, unit, if_given), []).append(_name(used))
    return [" = ".join([*shared, value]) for value, shared in names.items()]


def _undersmoothing(settings: KernelRecord) -> Iterator[str]:
    """A sentence for each bandwidth that is narrower than the one that won cross-validation."""
    for search in settings.searches:
        if np.isnan(search.best):  # pointwise: the winners are not kept, but each was a candidate
            widths = next(one.width for one in settings.bandwidths if one.symbol == search.symbol)
            is_narrower = not np.isclose(np.min(widths) / search.candidates, 1).any()
            relation = "at each time narrower than"
        else:
            is_narrower = search.used < 0.999 * search.best
            relation = f"{number(search.used / search.best, 3)} times"
        if is_narrower:
            yield (
                f"To limit bias, {search.label} was {relation} the width with the least "
                "cross-validation loss."
            )
