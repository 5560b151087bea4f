"""What a fit says and keeps of its calibration."""

from collections.abc import Iterator, Sequence

import numpy as np

from vcasync.calibration.assumptions import informative_readings, shared_error_pvalue
from vcasync.calibration.identification import support_for_unmeasured
from vcasync.calibration.model import FittedVariable
from vcasync.core.design import Clock, Design
from vcasync.core.lag import NO_LAG
from vcasync.support.arrays import Arrays, BoolArray
from vcasync.support.wording import counted, listed, quoted

Variables = Sequence[FittedVariable]

_BARELY_PREDICTABLE = 0.1  # of the residual variance
_LOW_RELIABILITY = 0.7
_FEW_REPEATED = 30  # subjects
_FEW_MEASURED = 10  # subjects of a group
_SHARED_ERROR = 0.01  # the level at which the response is found to follow measurement error
_INFORMATIVE_READINGS = 0.001  # the level at which their number is found to go with their level
_NEAR = 0.01  # of the range of the readings; a visit this close to them is not outside
_MANY_OUTSIDE = 0.2  # of the response's visits
_MOSTLY_OUTSIDE = 0.5  # with a lag, since the earliest visits must always look past the data
COMPARE = 'See plot_calibration(), and compare with method="one-step".'
ERRORS = {
    "jackknife": ", carrying the calibration model's uncertainty to first order",
    "sandwich": ", treating the predictions as fixed",
}
_VARIOGRAM = ("lag", "empirical", "fitted", "se")
_FIGURES = (
    "residual_sd",
    "measurement_error_sd",
    "held_out_r2",
    "held_out_slope",
    "explained",
    "n_repeated",
    "n_unmeasured",
    "reliability",
)


def _by_covariate(variables: Variables) -> list[list[FittedVariable]]:
    """The variables of each covariate: one, or its contrasts with the most persistent first."""
    groups: dict[tuple[int, str], list[FittedVariable]] = {}
    for fitted in variables:
        groups.setdefault((fitted.variable.clock, fitted.variable.covariate), []).append(fitted)
    return list(groups.values())


def _model_note(group: Variables) -> str:
    """Which model one covariate was given, and how its columns were found from that."""
    variable = group[0].variable
    courses = list(dict.fromkeys(term for one in group for term in one.additions.courses))
    variances = list(dict.fromkeys(term for one in group for term in one.additions.variances))
    added = []
    if courses:
        added.append(
            f"its mean follows a separate course in time for each value of {quoted(courses)}"
        )
    if variances:
        added.append(f"its variance and its measurement error differ with {quoted(variances)}")
    if any(one.additions.offset for one in group):
        added.append("the offset is one of its predictors")

    note = f"Calibration of {variable.covariate!r} took "
    if added:
        note += f"a richer model than the basic one, as its readings called for: {listed(added)}."
    else:
        note += "the basic model, with one covariance for all subjects."
    if variable.is_contrast:
        note += (
            f" Its columns were predicted together, as {counted(len(group), 'contrast')}, so the "
            "choice of a reference level changes nothing."
        )
    if variable.functions is not None:
        note += (
            " Terms that are not linear in it were averaged over the uncertainty of its true value,"
            " which was taken to be normal."
        )
    return note


def _precision_notes(group: Variables) -> Iterator[str]:
    """How well one covariate is predicted, and how much of it is measurement error."""
    variable = group[0].variable
    r2 = listed(f"{max(one.diagnostics.held_out_r2, 0):.2f}" for one in group)
    if variable.is_contrast:
        yield (
            f"The contrasts of {variable.covariate!r} are predicted from a subject's other "
            f"readings with a cross-validated R² of {r2}, after allowing for time and the other "
            "covariates."
        )
        return
    reliability = group[0].diagnostics.reliability
    yield (
        f"{variable.label!r} is predicted from a subject's other readings with a cross-validated "
        f"R² of {r2}, after allowing for time and the other covariates. The reliability of one "
        f"reading is {reliability:.2f}: the other {1 - reliability:.0%} of its variance is "
        "measurement error or short-lived variation."
    )
    if reliability < _LOW_RELIABILITY:
        times = f"about {1 / reliability:.1f} times" if reliability > 0.1 else "over 10 times"
        yield (
            f"The reliability of {variable.label!r} is low. Its coefficient here is per unit of "
            f"the underlying value, so expect it to be {times} that of a regression on one reading "
            "taken the same day. Say so when you compare it with such a study."
        )


def notes(design: Design, variables: Variables) -> Iterator[str]:
    """Each covariate's model, how well it predicts, and for whom."""
    for group in _by_covariate(variables):
        yield _model_note(group)
        yield from _precision_notes(group)
    unmeasured = {_table(design, one): one.diagnostics.n_unmeasured for one in variables}
    for table, count in unmeasured.items():
        if count:
            yield (
                f"For {count:,} of {design.n_subjects:,} subjects, who have no measurement in "
                f"table {table!r}, its covariates are predicted from time "
                "and the other covariates."
            )


def _table(design: Design, fitted: FittedVariable) -> str:
    return design.clocks[fitted.variable.clock].name


def _covariate_warnings(design: Design, variables: Variables, group: Variables) -> Iterator[str]:
    """Reasons to doubt the predictions of one covariate, whose variables are `group`."""
    first = group[0]
    name = first.variable.covariate
    misfit = next((one.diagnostics.misfit for one in group if one.diagnostics.misfit), None)
    if misfit:
        yield (
            f"The covariance model fits {name!r} poorly: {misfit}. The calibrated estimates may be "
            f"biased. {COMPARE}"
        )
    share = min(first.diagnostics.held_out_r2, first.diagnostics.explained)
    if share < _BARELY_PREDICTABLE:
        yield (
            f"{name!r} is barely predictable: a subject's own measurements explain "
            f"only {max(share, 0):.0%} of its variance at other times. Its coefficient rests "
            f"on the covariance model more than on the data. {COMPARE}"
        )
    pvalue = len(group) * min(shared_error_pvalue(design, variables, one) for one in group)
    if pvalue < _SHARED_ERROR:
        if len({use.lag for use in first.variable.uses}) > 1:
            harm = "Its lags may then show opposite effects that are not there"
            where = " beside the lags"
        else:
            harm = "Its estimated effect may then be too large or too small"
            where = ""
        yield (
            f"At the visits that measured both, the response follows the part of "
            f"{name!r} that calibration takes for measurement error (p = {pvalue:.2g}). "
            f"{harm}. Put the same visit's value in the response's table, and write it without "
            f'async(){where}, or compare with method="one-step".'
        )
    correlation, pvalue = informative_readings(design, first)
    if pvalue < _INFORMATIVE_READINGS:
        if first.variable.is_contrast:
            found = f"The number of a subject's readings of {name!r} goes with their category"
        else:
            side = "higher" if correlation > 0 else "lower"
            found = f"Subjects with {side} values of {name!r} have more readings of it"
        yield (
            f"{found}, for the time followed (correlation {abs(correlation):.2f}, "
            f"p = {pvalue:.1g}). Calibration takes the readings for a fair sample, so the "
            f"intercept may be biased, and the effect of {name!r} too if a reading's own result "
            "prompted the next. If some readings were scheduled in advance, fit again on those "
            "alone and compare."
        )


def _is_outside(design: Design, clock: Clock, readings: BoolArray | slice) -> BoolArray:
    """Which of the response's visits lie outside the times of some of a clock's readings."""
    time = clock.time[readings]
    visits = design.clocks[0].time
    beyond = np.maximum(time.min() - visits, visits - time.max())
    return np.asarray(beyond > _NEAR * np.ptp(clock.time))


def _group_warnings(design: Design, fitted: FittedVariable) -> Iterator[str]:
    """Warn of a group whose mean of a table's covariates rests on few subjects, or few times."""
    clock = design.clocks[fitted.variable.clock]
    baseline = fitted.predictions.paths.predictors.baseline
    support, parts = support_for_unmeasured(fitted.predictions.paths.process.series, baseline)
    n_thin = int(np.sum(support < _FEW_MEASURED))
    if n_thin > _FEW_MEASURED:
        weakest = next(t.label for t in fitted.baseline_terms if parts.argmax() in t.predictors)
        yield (
            f"For {n_thin:,} subjects without a reading in table {clock.name!r}, fewer than "
            f"{_FEW_MEASURED} subjects with a like value of {weakest!r} have one. The effect of "
            f"{weakest!r} may be biased, by more than its interval allows. Leave those subjects "
            "out, or merge their level with another."
        )

    is_covered = ~_is_outside(design, clock, slice(None))
    for term in fitted.baseline_terms:
        group = term.groups
        if group is None:
            continue
        for level in np.unique(group[clock.subject]):
            is_member = group[design.clocks[0].subject] == level
            has_reading = group[clock.subject] == level
            outside = (_is_outside(design, clock, has_reading) & is_covered)[is_member].mean()
            if outside > _MANY_OUTSIDE and np.sum(group == level) > _FEW_MEASURED:
                time = clock.time[has_reading]
                yield (
                    f"One group of {term.label!r} has readings in table {clock.name!r} only from "
                    f"time {time.min():.4g} to {time.max():.4g}, and {outside:.0%} of its visits "
                    "lie outside those times. Its course there is borrowed from the other groups, "
                    f"so the effect of {term.label!r} may be biased. Keep to the visits within "
                    "those times."
                )
                break


def _extrapolation_warnings(design: Design, clock: Clock) -> Iterator[str]:
    first = clock.time.min()
    last = clock.time.max()
    if clock.lag.ends != NO_LAG.ends:
        looked_at = design.clocks[0].time[:, None] - np.linspace(*clock.lag.ends, 11)
        outside = np.mean((looked_at < first) | (looked_at > last))
        if outside > _MOSTLY_OUTSIDE:
            yield (
                f"At {clock.lag.words}, {outside:.0%} of the times that the responses look at "
                f"lie outside those of table {clock.name!r}, {first:.4g} to {last:.4g}, so its "
                "covariates are mostly extrapolated. Use a shorter lag, or keep to the visits "
                "that it suits."
            )
        return
    outside = np.mean(_is_outside(design, clock, slice(None)))
    if outside > _MANY_OUTSIDE:
        yield (
            f"{outside:.0%} of the response's visits lie outside the times of table "
            f"{clock.name!r}, {first:.4g} to {last:.4g}, so its covariates are extrapolated "
            "there. Keep to the visits within those times."
        )


def warnings(design: Design, variables: Variables) -> list[str]:
    """Reasons to doubt the predictions."""
    found: list[str] = []
    for group in _by_covariate(variables):
        found += _covariate_warnings(design, variables, group)
    for table, fitted in {_table(design, one): one for one in variables}.items():
        if fitted.diagnostics.n_repeated < _FEW_REPEATED:
            found.append(
                f"Only {fitted.diagnostics.n_repeated} subjects were measured at two times or more "
                f"in table {table!r}, which is little to learn a covariance from. {COMPARE}"
            )
        found += _group_warnings(design, fitted)
    for clock in design.clocks[1:]:
        found += _extrapolation_warnings(design, clock)
    return list(dict.fromkeys(found))


def arrays(variables: Variables) -> Arrays:
    """The diagnostics, for the result's Dataset."""
    column = ("calibration_column",)
    found = [fitted.diagnostics for fitted in variables]
    labels = np.array([fitted.variable.label for fitted in variables], dtype=object)
    kept: dict[str, tuple[tuple[str, ...], object]] = {"column": (column, labels)}
    for name in _FIGURES:
        kept[name] = column, np.array([getattr(one, name) for one in found])
    kept["poor_fit"] = column, np.array([one.misfit is not None for one in found], np.int8)
    for name in _VARIOGRAM:
        rows = [getattr(one.variogram, name) for one in found]
        kept[f"variogram_{name}"] = (*column, "calibration_bin"), np.array(rows)
    return {f"calibration_{name}": array for name, array in kept.items()}
