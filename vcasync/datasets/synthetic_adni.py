"""A synthetic cohort with the size, the ranges and the awkward clocks of the paper's ADNI data."""

import numpy as np
import pandas as pd

from vcasync.data.container import LongitudinalData, as_synthetic
from vcasync.errors import whole_number
from vcasync.support.arrays import FloatArray, IntArray
from vcasync.support.warning_filters import thread_safe

N_SUBJECTS = 256
FOLLOW_UP = 5.0  # years
SYNTHETIC = "These data are synthetic (vcasync.datasets.adni_like). They are not ADNI data."

# The paper's Table 4 in MMSE points: the score's SD is about 3.2 here, and FA's about 0.033.
APOE4_EFFECT = -1.5
FA_EFFECT = 12.0

_DAYS = 365.25
_VISIT_MONTHS = np.array([0, 3, 6, 9, 12, 18, 24, 30, 36, 42, 48, 54, 60])
_SCAN_MONTHS = np.array([0, 3, 6, 12, 24, 36, 48, 60])
_CORE_MONTHS = np.array([0, 6, 12, 24, 36, 48, 60])


def intercept(years: FloatArray) -> FloatArray:
    """The mean MMSE at age 75, with no APOE4 copy and an FA of 0.4."""
    return np.asarray(28.2 - 0.4 * years - 0.8 * np.sin(np.pi * years / FOLLOW_UP) ** 2)


def age_effect(years: FloatArray) -> FloatArray:
    """MMSE points per year of age."""
    return np.asarray(-0.02 - 0.16 * np.sin(np.pi * years / FOLLOW_UP) ** 2)


@thread_safe
def adni_like(seed: int = 0) -> LongitudinalData:
    """A synthetic cohort shaped like the ADNI sample of Liu, Sun and Cao. It is not ADNI data.

    256 subjects are followed for up to five years. All are seen at time zero; later visits bunch
    around a schedule, some are missed, and over half of the subjects drop out. Scans are never on
    the day of a visit. MMSE is a whole number with a ceiling of 30.

    Parameters
    ----------
    seed : int
        Each seed gives another cohort from the same truth.

    Returns
    -------
    LongitudinalData
        With the id ``RID`` and the time ``years``: ``MMSE`` and ``Age`` at 1 to 13 visits, ``FA``
        at 1 to 8 scans, and ``Edu`` (years) and ``APOE4`` (copies) at baseline.

    Notes
    -----
    With t in years and s = sin²(πt/5), the mean of MMSE is::

        28.2 - 0.4 t - 0.8 s + (-0.02 - 0.16 s) (Age - 75) - 1.5 APOE4 + 12 (FA - 0.4)

    or 29.8 where that is more. Education has no effect. FA falls by 0.0012 per year of age, and a
    scan measures it with an error of SD 0.005. Older subjects and APOE4 carriers drop out sooner;
    unlike in real cohorts, the score itself plays no part in that.

    Examples
    --------
    >>> import vcasync as vc
    >>> data = vc.datasets.adni_like(seed=0)
    >>> list(data.sync.columns), len(data.baseline)
    (['RID', 'years', 'MMSE', 'Age'], 256)
    """
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    visits, scans, subjects = draw_tables(rng, N_SUBJECTS)
    data = LongitudinalData(visits, scans, subjects, id="RID", time="years", time_unit="years")
    return as_synthetic(data, SYNTHETIC)


def draw_tables(
    rng: np.random.Generator, n: int
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The visits, the scans and the baseline table of `n` subjects."""
    entry_age = np.round(55 + 36 * rng.beta(2.8, 2.6, n), 1)
    education = 11 + np.round(9 * rng.beta(1.6, 1.15, n)).astype(np.int64)
    apoe4 = rng.choice(3, n, p=[0.54, 0.36, 0.10])
    dropout_year = rng.exponential(1 / (0.15 * np.exp(0.03 * (entry_age - 74) + 0.2 * apoe4)))
    # FA has a random intercept and a random slope.
    fa_level = rng.normal(0, 0.031, n)
    fa_slope = rng.normal(0, 0.003, n)

    def true_fa(subject: IntArray, years: FloatArray) -> FloatArray:
        age = entry_age[subject] + years
        return 0.4 - 0.0012 * (age - 75) + fa_level[subject] + fa_slope[subject] * (years - 2)

    visit_days = np.round(_VISIT_MONTHS * _DAYS / 12 + rng.gamma(4, 9, (n, 13)) - 30)
    visit_days[:, 0] = 0
    # A quarter of the cohort is also asked to the visits between the core ones.
    asked = np.isin(_VISIT_MONTHS, _CORE_MONTHS) | (rng.random((n, 1)) < 0.25)
    subject, years = _attend(
        rng, visit_days, _VISIT_MONTHS, dropout_year, chance=np.where(asked, 0.92, 0.0)
    )
    age = entry_age[subject] + years
    mean = intercept(years) + age_effect(years) * (age - 75)
    mean += APOE4_EFFECT * apoe4[subject] + FA_EFFECT * (true_fa(subject, years) - 0.4)
    # Points lost are a count with a frailty of mean one: skewed and correlated, with the same mean.
    frailty = rng.gamma(3, 1 / 3, n)
    expected_loss = np.maximum(30 - mean, 0.2) * frailty[subject]
    lost = rng.binomial(30, np.minimum(expected_loss / 30, 1))
    visits = pd.DataFrame(
        {"RID": subject + 1, "years": years, "MMSE": 30 - lost, "Age": age.round(2)}
    )

    # A scan is some weeks from its visit, more often after it, and never on the day of a visit.
    lag = np.ceil(rng.gamma(2, 10, (n, 8))) * np.where(rng.random((n, 8)) < 0.7, 1, -1)
    lag[:, 0] = np.abs(lag[:, 0])
    scan_days = visit_days[:, np.isin(_VISIT_MONTHS, _SCAN_MONTHS)] + lag
    scan_days += (scan_days[:, :, None] == visit_days[:, None, :]).any(axis=2)
    subject, years = _attend(rng, scan_days, _SCAN_MONTHS, dropout_year, chance=np.array(0.75))
    fa = true_fa(subject, years) + rng.normal(0, 0.005, len(subject))
    scans = pd.DataFrame({"RID": subject + 1, "years": years, "FA": fa.round(4)})

    subjects = pd.DataFrame({"RID": np.arange(1, n + 1), "Edu": education, "APOE4": apoe4})
    return _in_order(visits), _in_order(scans), subjects


def _in_order(table: pd.DataFrame) -> pd.DataFrame:
    """Sort by subject and time. A late appointment can pass the next, or replace it."""
    return table.drop_duplicates(["RID", "years"]).sort_values(["RID", "years"], ignore_index=True)


def _attend(
    rng: np.random.Generator,
    days: FloatArray,
    months: IntArray,
    dropout_year: FloatArray,
    chance: FloatArray,
) -> tuple[IntArray, FloatArray]:
    """Draw which appointments are kept, and return the subject and the time in years of each.

    Parameters
    ----------
    days : (subject, appointment)
        The day of each appointment. A subject always keeps the first.
    months : (appointment,)
        The month for which each was scheduled.
    dropout_year : (subject,)
        The year in which each subject drops out.
    chance
        The probability of keeping an appointment before then, broadcast to the shape of `days`.
    """
    kept = (rng.random(days.shape) < chance) & (months / 12 < dropout_year[:, None])
    kept &= (days > 0) & (days <= FOLLOW_UP * _DAYS)
    kept[:, 0] = True
    return np.nonzero(kept)[0], days[kept] / _DAYS
