"""What a covariate's readings cannot tell, and which baseline terms its model may draw on."""

import numpy as np

from vcasync.calibration.covariate import Predictors
from vcasync.calibration.mean import Trend
from vcasync.calibration.predictors import SynchronousModel
from vcasync.calibration.selection import BaselineTerm
from vcasync.calibration.series import Series
from vcasync.calibration.variables import Variable
from vcasync.core.design import Design
from vcasync.errors import EstimationError
from vcasync.support.arrays import FloatArray
from vcasync.support.wording import counted, quoted

MIN_REPEATED = 10  # subjects measured at two times or more
_FEW_VALUES = 5  # a baseline number with no more distinct values than this defines groups
_ROUNDING = 1e-8  # of a variance


def refuse_few_repeated(series: Series, table: str) -> None:
    """Refuse a table in which too few subjects were measured twice to show a covariance."""
    repeated = int((series.size > 1).sum())
    if repeated < MIN_REPEATED:
        raise EstimationError(
            f"Calibration learns how a covariate moves from subjects measured at "
            f"two times or more. Table {table!r} has {repeated}, and at least "
            f'{MIN_REPEATED} are needed. Use method="one-step"; or with Surv(), leave out async().'
        )


def refuse_function_of_time(design: Design, variable: Variable, trend: Trend) -> None:
    """Refuse a variable that has no spread around its `trend`."""
    if not trend.scale:
        raise EstimationError(
            f"{variable.label!r} in table {design.clocks[variable.clock].name!r} is the same for "
            "every subject at a given time, so there is nothing to calibrate. Drop it, or compute "
            "it at the response's visits and write it without async()."
        )


def support_for_unmeasured(series: Series, baseline: FloatArray) -> tuple[FloatArray, FloatArray]:
    """How much the measured subjects say about the mean of each subject without readings.

    That mean comes from a regression on the baseline covariates. The support is one over the
    subject's leverage in it. For a member of a group, it is the number of the group who were
    measured.

    Parameters
    ----------
    series
        The readings.
    baseline
        The standardized baseline covariates: (covariate, subject).

    Returns
    -------
    The support, (unmeasured subject,), and each covariate's part in the weakest one, (covariate,).
    """
    columns = np.vstack([np.ones(baseline.shape[1]), baseline])
    is_measured = series.size > 0
    measured = columns[:, is_measured]
    unmeasured = columns[:, ~is_measured]
    gram = measured @ measured.T + _ROUNDING * np.eye(len(columns))
    solved = np.linalg.solve(gram, unmeasured)
    leverage = np.einsum("cs,cs->s", unmeasured, solved)
    if not len(leverage):
        return leverage, np.zeros(len(baseline))
    return 1 / leverage, np.abs(solved[1:, leverage.argmax()])


def refuse_unmeasured_groups(
    design: Design,
    variable: Variable,
    series: Series,
    synchronous: SynchronousModel,
    predictors: Predictors,
) -> None:
    """Refuse a group in which nobody has a reading, since its mean of the covariate is unknown."""
    support, parts = support_for_unmeasured(series, predictors.baseline)
    n_unsupported = int(np.sum(support < 1e-4))
    if n_unsupported:
        labels = design.clocks[0].labels
        involved = np.flatnonzero(parts > 0.01 * parts.max())
        names = [labels[synchronous.baseline[j].column] for j in involved]
        raise EstimationError(
            f"Nobody in a group that is set apart by {quoted(names)} has a reading of "
            f"{variable.covariate!r} ({counted(n_unsupported, 'subject')} in all). No data can "
            f"tell that group's own effect from its mean of {variable.covariate!r}. Leave those "
            "subjects out, merge their level with another, or take the term out of the formula."
        )


def baseline_terms(
    design: Design, variable: Variable, synchronous: SynchronousModel, predictors: Predictors
) -> list[BaselineTerm]:
    """The baseline predictors, gathered by the term of the formula that they come from."""
    own_factors = design.factors[0]
    has_variable = np.zeros(len(design.names), bool)
    for use in variable.uses:
        has_variable |= design.factors[use.place.clock] == use.place.factor

    members: dict[str, list[int]] = {}
    for j, predictor in enumerate(synchronous.baseline):
        having_it = [t for t in design.terms if predictor.column in own_factors[list(t.columns)]]
        simplest = min(having_it, key=lambda term: len(term.factors), default=None)
        label = simplest.label if simplest else design.clocks[0].labels[predictor.column]
        members.setdefault(label, []).append(j)

    terms = []
    for label, chosen in members.items():
        factors = [synchronous.baseline[j].column for j in chosen]
        multiplies = bool(np.isin(own_factors[has_variable], factors).any())
        # Subjects with equal values of all the term's predictors have equal sums of this kind.
        key = np.sqrt(2.0 + np.arange(len(chosen))) @ predictors.baseline[chosen]
        levels, groups = np.unique(key.round(6), return_inverse=True)
        defines_groups = len(levels) <= max(_FEW_VALUES, len(chosen) + 1)
        terms.append(
            BaselineTerm(label, tuple(chosen), groups if defines_groups else None, multiplies)
        )
    return terms
