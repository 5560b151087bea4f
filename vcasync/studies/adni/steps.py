"""The five steps of the paper's Section 4."""

from typing import Any

import numpy as np

from vcasync.data.container import LongitudinalData, from_tables, tables_of
from vcasync.data.standardize import standardize
from vcasync.errors import EstimationError, is_number, one_of, warn
from vcasync.model.arguments import DEFAULT_METHOD
from vcasync.model.model import VaryingCoefficientModel
from vcasync.studies.adni.analysis import Analysis
from vcasync.studies.adni.cohort import FINAL, FULL, WITHOUT_AGE, Cohort, complete_cohort
from vcasync.support.warning_filters import collecting_warnings, thread_safe

METHODS = ("one-step", "spline")

# The authors' choices, as shares of the follow-up.
_STANDARDIZING_WIDTH = 0.108
_GRID = np.linspace(0.15, 0.9, 76)


@thread_safe
def analyze(
    data: LongitudinalData,
    *,
    method: str = DEFAULT_METHOD,
    paper: bool = False,
    response: str = "MMSE",
    age: str = "Age",
    education: str = "Edu",
    apoe4: str = "APOE4",
    fa: str = "FA",
    bandwidth: float | None = None,
    standardize_bandwidth: float | None = None,
    seed: int = 0,
) -> Analysis:
    """Run the ADNI analysis of Liu, Sun and Cao on any cohort.

    The steps are: plot the data; standardize every column but `apoe4`; regress `fa` on the other
    covariates (Table 3); let every coefficient vary, and test each curve's shape; fit the paper's
    final model in one step, and without `age` in two (Table 4). The paper's models are fitted
    whatever the tests suggest. Every step uses the subjects who have all five columns.

    Parameters
    ----------
    data : LongitudinalData
        From `load`, from `vcasync.datasets.adni_like`, or your own, not yet standardized.
    method : {"one-step", "spline"}
        The estimator of the full and the final model. ``"spline"`` is recommended: Table 4 and
        the age curve then show the paper's estimators beside it. Table 3 is always the paper's
        kernel regression.
    paper : bool
        Make every choice the paper's: sandwich errors, flat bands from Rademacher multipliers,
        curves on 0.15 to 0.9 of the follow-up, shapes read from the bands, and a constant
        intercept in Table 3. Its intervals and bands cover less often than the defaults, and its
        tests reject too often, which a warning says.
    response, age, education, apoe4, fa : str
        The columns that play these parts. Only `fa` is on another clock than the response.
    bandwidth : float, optional
        Of every kernel fit, in the unit of time. The default is the paper's, 4 n^-0.6 of the
        follow-up, which is the range of the times of visits and scans.
    standardize_bandwidth : float, optional
        Of the standardization. The default is the authors', 0.108 of the follow-up.
    seed : int
        For the bootstrap draws.

    Returns
    -------
    Analysis

    Examples
    --------
    >>> import vcasync as vc
    >>> analysis = vc.adni.analyze(vc.datasets.adni_like(seed=0))  # a synthetic cohort
    >>> analysis.final.formula
    'MMSE ~ tv(Age) + APOE4 + async(FA)'
    >>> analysis.table4["published, ADNI"]["estimate"].tolist()
    [-0.472, 0.129, -0.471, 0.121]
    """
    if not isinstance(paper, bool | np.bool_):
        raise EstimationError(f"paper must be True or False, not {paper!r}.")
    spline = one_of("method", method, METHODS) == "spline"
    if paper and spline:
        raise EstimationError(
            "paper=True makes every choice the paper's, and the spline is not in the paper. Leave "
            "out one of the two."
        )
    columns = {"MMSE": response, "Age": age, "Edu": education, "APOE4": apoe4, "FA": fa}
    cohort = complete_cohort(data, columns)
    width = _width("bandwidth", bandwidth, 4 * cohort.n_subjects**-0.6 * cohort.follow_up)
    standardizing_width = _width(
        "standardize_bandwidth", standardize_bandwidth, _STANDARDIZING_WIDTH * cohort.follow_up
    )
    standardized = _standardize(cohort, standardizing_width)
    full, final, without_age = (
        VaryingCoefficientModel(cohort.formula(template), standardized, context={})
        for template in (FULL, FINAL, WITHOUT_AGE)
    )
    options: dict[str, Any] = {"bandwidth": width, "seed": seed}
    if paper:
        grid = cohort.start + cohort.follow_up * _GRID
        options |= {"cov_type": "sandwich", "multiplier": "rademacher", "grid": grid}
    with collecting_warnings() as table3_warnings:  # to be shown under the table too
        dependence = full.check_dependence(
            width, "constant" if paper else "varying", cov_type="sandwich" if paper else "jackknife"
        )
    for message in table3_warnings:
        warn(message)
    method = "one-step" if paper else method  # which is then no mere default
    method_options = {"seed": seed} if spline else options
    return Analysis(
        cohort,
        dependence,
        full.fit(method, **method_options),
        final.fit(method, **method_options),
        # Table 3 is this fit's check of its assumption, and the analysis reports on it.
        without_age.fit("two-step-centering", check_dependence=False, **options),
        one_step=final.fit("one-step", **options) if spline else None,
        table3_warnings=table3_warnings,
        paper=bool(paper),
        bandwidth=width,
    )


def _width(name: str, given: float | None, default: float) -> float:
    """The bandwidth that was `given` as the argument `name`, once checked, or else `default`."""
    if given is None:
        return default
    if not is_number(given) or not 0 < given < np.inf:
        raise EstimationError(
            f"{name} must be a positive number in the unit of time, not {given!r}. The default "
            f"for these data is {default:.3g}."
        )
    return float(given)


def _standardize(cohort: Cohort, width: float) -> LongitudinalData:
    """Standardize every column but APOE4, which stays a count of copies."""
    columns = tuple(column for role, column in cohort.columns.items() if role != "APOE4")
    tables = tables_of(cohort.data, columns)
    return from_tables(standardize(tables, columns, width, argument="standardize_bandwidth"))
