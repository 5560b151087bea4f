"""The spline estimator: predict Z at the response's visits, then fit penalized splines."""

import numpy as np

from vcasync.calibration import findings
from vcasync.calibration.calibrate import Calibration, calibrate
from vcasync.core.design import Design
from vcasync.core.record import Description, FitRecord
from vcasync.errors import EstimationError, one_of
from vcasync.estimators.fit import Fit, Options
from vcasync.estimators.protocol import Arguments, Backend
from vcasync.estimators.spline.arguments import refuse_unsuited, requested_df
from vcasync.estimators.spline.balance import balance_weights
from vcasync.estimators.spline.cautions import basis_notes, disagreement_warnings
from vcasync.estimators.spline.description import describe
from vcasync.estimators.spline.equations import PredictionError
from vcasync.estimators.spline.estimator import (
    fit_splines,
    refit_serial,
)
from vcasync.estimators.spline.output import as_fit, leverage_nodes
from vcasync.estimators.spline.smooth_output import smooth_entries
from vcasync.estimators.spline.solver import SplineFit
from vcasync.inference.influence import Products
from vcasync.support.arrays import FloatArray
from vcasync.support.cache import StepCache


def _influence(
    fit: SplineFit, calibration: Calibration, options: Options
) -> tuple[FloatArray, Products]:
    """Each subject's influence, directly and through the calibration, and their leverage."""
    equations, model = fit.equations, fit.model
    influence, leverage = equations.influence(
        model, fit.bread, leverage_nodes(fit), jackknife=options.jackknife
    )
    for variable in calibration.variables if options.jackknife else ():
        predictions = variable.predictions
        jacobian = np.zeros((predictions.n_moments, *equations.columns.shape))
        for in_moment, (has_it, values) in zip(
            jacobian, calibration.jacobian(predictions), strict=True
        ):
            in_moment[has_it] = values
        errors = None if model.curvature is None else predictions.errors[1]
        scores = equations.scores(model, fit.parameters, jacobian, predictions.gradients, errors)
        influence += fit.bread @ scores @ variable.influence.T
    return influence, leverage


def _under_independence(
    calibration: Calibration, weights: FloatArray, df: FloatArray, options: Options
) -> tuple[SplineFit, FloatArray, Products]:
    errors = [
        PredictionError(calibration.jacobian(predictions), predictions.errors[0])
        for predictions in calibration.predictions
        if options.family.link_name != "identity"
    ]
    splines = fit_splines(
        calibration.one_clock(), options.family, weights, df, errors, options.units
    )
    return splines, *_influence(splines, calibration, options)


class Spline(Backend):
    arguments = ("correlation", "balance", "df")
    every_clock = False
    checks_visits = True
    fits_smooth_terms = True

    def fit(self, design: Design, options: Options, arguments: Arguments) -> Fit:
        correlation = one_of("correlation", arguments["correlation"], ("independence", "serial"))
        if not isinstance(balance := arguments["balance"], bool | np.bool_):
            raise EstimationError(f"`balance` must be True or False, not {balance!r}.")
        visits, serial = design.clocks[0].timeline, correlation == "serial"
        n_times = 1 + int(np.count_nonzero(np.diff(visits.by_time[1])))
        df = requested_df(design, arguments["df"], n_times)
        refuse_unsuited(design, n_times, serial=serial)

        cache = options.cache or StepCache()
        calibration = calibrate(design, options.seed, cache)
        variables = calibration.variables
        # A short gap is what a high rate of visits gives, so both weights would correct twice.
        balance = balance and not design.weighs_visit_rate
        weights = balance_weights(visits) if balance else np.ones(len(visits.time))
        weights = weights if design.weights is None else weights * design.weights
        splines, influence, leverage = cache.get(
            "splines",
            (
                design,
                weights,
                df,
                options.family.to_json(),
                options.seed,
                options.jackknife,
                options.units,
            ),
            lambda: _under_independence(calibration, weights, df, options),
        )
        warnings = list(findings.warnings(design, variables))
        if serial:
            default = splines, options.units.total(influence)
            splines = refit_serial(splines, df)
            influence, leverage = _influence(splines, calibration, options)
            warnings += disagreement_warnings(
                (default[0], splines),
                (default[1], options.units.total(influence)),
                options.units.count(design.n_subjects) - 1,
            )

        assert splines.covariance is not None
        settings = {
            "correlation": correlation,
            "balance": bool(balance) and not serial,
            "fixed_df": design.named(~np.isnan(df)),
            "residual_covariance": vars(splines.covariance),
        }
        if design.smooth_terms:
            settings["smooths"] = smooth_entries(splines, influence, df, options)
        return as_fit(splines, influence, leverage, options).adding(
            settings=settings,
            arrays=findings.arrays(variables) if variables else {},
            notes=[*basis_notes(splines, df, n_times), *findings.notes(design, variables)],
            warnings=warnings,
        )

    def describe(self, record: FitRecord) -> Description:
        return describe(record)
