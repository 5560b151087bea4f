"""The calibrated estimator: predict Z at the response's visits, then fit on one clock."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from vcasync.errors import EstimationError
from vcasync.estimators.bandwidth import CrossValidation
from vcasync.estimators.calibration.calibrate import Calibration, Factor, calibrate
from vcasync.estimators.calibration.carry import carry
from vcasync.estimators.calibration.gaps import determined
from vcasync.estimators.procedure import Procedure
from vcasync.estimators.protocol import Choice, Fit, Options
from vcasync.estimators.search import choose
from vcasync.estimators.step import Range, standard_step
from vcasync.smoothing.basis import condition
from vcasync.smoothing.design import Design

LOCAL_QUADRATIC = Range(-0.35, -0.2)

_SCORED_PER_BANDWIDTH = 2.5
_BARELY_PREDICTABLE = 0.1  # of the residual variance
_FEW_REPEATED = 30  # subjects
_MANY_OUTSIDE = 0.2  # of the response's visits
# A normal error of variance v on the logit scale shrinks a slope by 1/√(1 + 0.35 v): 5% here.
_MISSED_ON_THE_LINK_SCALE = 0.3
_COMPARE = 'See plot_calibration(), and compare with method="one-step".'
_VARIOGRAM = ("lag", "empirical", "fitted", "se")
_FIGURES = (
    "residual_sd",
    "measurement_error_sd",
    "held_out_r2",
    "held_out_slope",
    "explained",
    "n_repeated",
    "n_unmeasured",
)


def _notes(design: Design, factors: tuple[Factor, ...], options: Options) -> Iterator[str]:
    for factor in factors:
        found = factor.diagnostics
        noise = (found.measurement_error_sd / found.residual_sd) ** 2
        yield (
            f"Calibration of {factor.label!r}: a subject's other measurements explain "
            f"{max(found.held_out_r2, 0):.0%} of the variance that time and the synchronous "
            f"covariates leave in a held-out one. An estimated {min(noise, 1):.0%} of that "
            "variance is measurement error."
        )
    for clock, count in {f.clock: f.diagnostics.n_unmeasured for f in factors}.items():
        if count:
            yield (
                f"For {count:,} of {design.n_subjects:,} subjects, who have no measurement in "
                f"table {design.clocks[clock].name!r}, its covariates are predicted from time "
                "and the other covariates."
            )
    if options.family.link_name != "identity":
        yield (
            f"With the {options.family.link_name} link, calibration is an approximation: it is "
            "best when the asynchronous effects are moderate and well predicted."
        )


def _warnings(design: Design, factors: tuple[Factor, ...]) -> Iterator[str]:
    for factor in factors:
        found = factor.diagnostics
        if found.misfit:
            yield (
                f"The covariance model fits {factor.label!r} poorly: {found.misfit}. The "
                f"calibrated estimates may be biased. {_COMPARE}"
            )
        if (share := min(found.held_out_r2, found.explained)) < _BARELY_PREDICTABLE:
            yield (
                f"{factor.label!r} is barely predictable: a subject's own measurements explain "
                f"only {max(share, 0):.0%} of its variance at other times. Its coefficient rests "
                f"on the covariance model more than on the data. {_COMPARE}"
            )
    visits = design.clocks[0].time
    for c, repeated in {f.clock: f.diagnostics.n_repeated for f in factors}.items():
        clock = design.clocks[c]
        if repeated < _FEW_REPEATED:
            yield (
                f"Only {repeated} subjects were measured at two times or more in table "
                f"{clock.name!r}, which is little to learn a covariance from. {_COMPARE}"
            )
        first, last = clock.time.min(), clock.time.max()
        if (outside := np.mean((visits < first) | (visits > last))) > _MANY_OUTSIDE:
            yield (
                f"{outside:.0%} of the response's visits lie outside the times of table "
                f"{clock.name!r}, {first:.4g} to {last:.4g}, so its covariates are extrapolated "
                "there. Keep to the visits within those times."
            )


def _link_warnings(design: Design, factors: tuple[Factor, ...], fit: Fit) -> Iterator[str]:
    """A link turns what Ẑ misses of Z into bias, in proportion to its variance on that scale."""
    found = fit.estimates
    squares = dict(zip(found.constant_names, found.constants**2, strict=True))
    for name, curve in zip(found.curve_names, found.curves, strict=True):
        squares[name] = np.nanmean(curve**2)
    for factor in factors:
        missed = factor.diagnostics.residual_sd**2 * (1 - factor.diagnostics.explained)
        alone = (design.factors[factor.clock] == factor.index) & ~design.crosses_clocks
        for name in (design.names[j] for j in np.flatnonzero(alone)):
            if squares[name] * missed > _MISSED_ON_THE_LINK_SCALE:
                yield (
                    f"The effect of {name!r} is too strong, for how well it is predicted, for "
                    "calibration's approximation under a link. It may be biased toward zero "
                    f"by 5% or more, which its interval does not allow for. {_COMPARE}"
                )


def _arrays(factors: tuple[Factor, ...]) -> dict[str, tuple[tuple[str, ...], object]]:
    column, found = ("calibration_column",), [factor.diagnostics for factor in factors]
    arrays: dict[str, tuple[tuple[str, ...], object]] = {
        "column": (column, np.array([factor.label for factor in factors], dtype=object)),
    }
    for name in _FIGURES:
        arrays[name] = column, np.array([getattr(one, name) for one in found])
    arrays["poor_fit"] = column, np.array([one.misfit is not None for one in found], np.int8)
    for name in _VARIOGRAM:
        rows = [getattr(one.variogram, name) for one in found]
        arrays[f"variogram_{name}"] = (*column, "calibration_bin"), np.array(rows)
    return {f"calibration_{name}": array for name, array in arrays.items()}


def _choose(procedure: Procedure) -> Choice:
    """The bandwidth. Windows are wide, so cross-validation scores only some of the grid's times."""
    (plan,), options, times = procedure.plans, procedure.options, procedure.grid.times
    is_pointwise = isinstance(options.bandwidth, CrossValidation) and options.bandwidth.pointwise
    if len(times) > 1 and not is_pointwise:
        spacing = min(c.widths.min() for c in plan.candidates) / _SCORED_PER_BANDWIDTH
        stride = int(np.clip(spacing / np.median(np.diff(times)), 1, max(len(times) // 10, 1)))
        times = times[stride // 2 :: stride]
    return choose(plan, options, times)


def _fit_on_predictions(whole: Design, calibration: Calibration, options: Options) -> Fit:
    step = standard_step(calibration.one_clock())
    if whole.varying.any():
        step = replace(step, range=LOCAL_QUADRATIC)
    procedure = Procedure.prepare(whole, [step], options)
    (plan,), choice, notes = procedure.plans, _choose(procedure), []
    if len(procedure.times) and not procedure.grid.is_given:
        keep = determined(step.design, choice.smoother, procedure.times)
        if keep.any() and not keep.all():
            procedure = replace(procedure, grid=procedure.grid.narrowed(keep))
            notes.append(
                f"Of the grid times left out, {np.count_nonzero(~keep)} lie between bunches of "
                "visits, where a window must reach three bunches to determine a quadratic."
            )
    settled = replace(plan, candidates=(choice.smoother,), free=np.zeros_like(plan.free))
    outcome = replace(replace(procedure, plans=(settled,)).run(0), choice=choice)
    estimates = outcome.estimates
    if options.jackknife:
        with procedure.explaining():
            influence = carry(calibration, outcome, procedure.times, options.family)
        estimates = replace(estimates, influence=influence)
    fit = procedure.finish([outcome], estimates)
    return replace(fit, notes=(*fit.notes, *notes))


class Calibrated:
    description = "calibration of the asynchronous covariates by kriging"
    degree = 2
    every_clock = False
    assumes_independence = False

    def fit(self, design: Design, options: Options) -> Fit:
        if len(design.clocks) == 1:
            raise EstimationError(
                "The calibrated estimator needs an async() term. For a model on one clock, use "
                'method="one-step".'
            )
        # Predictions of collinear columns are only nearly collinear, so the measured ones decide.
        condition(design, linear=options.family.is_linear)
        calibration = calibrate(design, options.seed)
        fit = _fit_on_predictions(design, calibration, options)
        warnings = [*fit.warnings, *_warnings(design, calibration.factors)]
        if options.family.link_name != "identity":
            warnings += _link_warnings(design, calibration.factors, fit)
        return replace(
            fit,
            notes=(*fit.notes, *_notes(design, calibration.factors, options)),
            warnings=tuple(warnings),
            diagnostics=_arrays(calibration.factors),
        )
