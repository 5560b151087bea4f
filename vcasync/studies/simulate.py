"""Synthetic cohorts: the design of Liu, Sun and Cao's Section 3.1, and variations on it."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from vcasync.data.container import LongitudinalData, as_synthetic
from vcasync.errors import VcasyncError, one_of, whole_number
from vcasync.support.arrays import FloatArray, IntArray
from vcasync.support.limits import require_memory
from vcasync.support.warning_filters import thread_safe

Curve = Callable[[FloatArray], FloatArray]
Visits = Callable[[int, np.random.Generator], tuple[IntArray, FloatArray]]
Process = Callable[[IntArray, FloatArray, np.random.Generator], FloatArray]
Response = Callable[[FloatArray, IntArray, FloatArray, np.random.Generator], FloatArray]

_BYTES_PER_SUBJECT = 1_200


def _parabola(t: FloatArray) -> FloatArray:
    return 3 * (t - 0.4) ** 2


def _sine(t: FloatArray) -> FloatArray:
    return np.sin(2 * np.pi * t)


def _line(t: FloatArray) -> FloatArray:
    return 0.4 * t + 0.5


def _bowl(t: FloatArray) -> FloatArray:
    return 2 * (t - 0.5) ** 2


_SETTINGS: dict[str, tuple[Curve, Curve]] = {"i": (_parabola, _sine), "ii": (_line, np.sqrt)}


def true_curves(setting: str = "i") -> dict[str, Curve]:
    """The coefficient functions behind `vcasync.simulate`.

    Parameters
    ----------
    setting : {"i", "ii"}
        As in `vcasync.simulate`.

    Returns
    -------
    dict
        β(t) under ``"x"`` and γ(t) under ``"z"``, as functions of an array of times.

    Examples
    --------
    >>> import vcasync as vc
    >>> float(vc.simulation.true_curves("ii")["z"](0.25))
    0.5
    """
    beta, gamma = _SETTINGS[one_of("setting", setting, _SETTINGS, VcasyncError)]
    return {"x": beta, "z": gamma}


def _by_subject_and_time(subject: IntArray, time: FloatArray) -> IntArray:
    """The order that sorts rows by subject, and then by time."""
    # Complex numbers sort by real and then imaginary part, and a stable sort is nearly linear on
    # rows that are already grouped, which `lexsort` is not.
    key = np.empty(len(time), dtype=np.complex128)
    key.real = subject
    key.imag = time
    return np.argsort(key, kind="stable")


def visit_times(n: int, rng: np.random.Generator) -> tuple[IntArray, FloatArray]:
    """Poisson(5) + 1 uniform times on (0, 1) for subjects 0 to n - 1: (subject, time), sorted."""
    subject = np.repeat(np.arange(n), rng.poisson(5, n) + 1)
    time = rng.random(len(subject))
    return subject, time[_by_subject_and_time(subject, time)]


def ou_process(
    subject: IntArray, time: FloatArray, rate: float, rng: np.random.Generator
) -> FloatArray:
    """Draw a stationary Ornstein-Uhlenbeck process for each subject, at the given times.

    The process is Gaussian, with mean 0 and covariance exp(-rate |s - t|). `subject` and `time`
    have a value for each row. The rows may come in any order, and tied times get one value.
    """
    order = _by_subject_and_time(subject, time)
    continues = np.append(np.diff(subject[order]) == 0, False)  # the next row is this subject's
    lag = np.diff(time[order], prepend=0.0)
    value = rng.standard_normal(len(order))
    rows = np.flatnonzero(~np.roll(continues, 1))  # each subject's first
    # The process is Markov, so each pass moves every subject on by one visit.
    while len(rows := rows[continues[rows]] + 1):
        autocorrelation = np.exp(-rate * lag[rows])
        value[rows] = (
            autocorrelation * value[rows - 1] + np.sqrt(1 - autocorrelation**2) * value[rows]
        )
    unsorted = lag  # its memory is used again, for the sake of very large cohorts
    unsorted[order] = value
    return unsorted


def paper_process(subject: IntArray, time: FloatArray, rng: np.random.Generator) -> FloatArray:
    """The paper's covariates about their means: covariance exp(-|s - t|)."""
    return ou_process(subject, time, 1.0, rng)


def paper_response(
    mean: FloatArray, subject: IntArray, time: FloatArray, rng: np.random.Generator
) -> FloatArray:
    """The mean plus the paper's errors, whose covariance is 2^-|s - t|."""
    return mean + ou_process(subject, time, float(np.log(2)), rng)


def cohort(
    n: int,
    rng: np.random.Generator,
    *,
    beta: Curve | float = _parabola,
    gamma: Curve | float = _sine,
    intercept: Curve | float = 0.0,
    visits: Visits = visit_times,
    z_visits: Visits | None = None,
    x_mean: Curve | float = 0.0,
    z_mean: Curve | float = _bowl,
    z_process: Process = paper_process,
    correlation: float = 0.0,
    measurement_error: float = 0.0,
    response: Response = paper_response,
) -> LongitudinalData:
    """The paper's setting i, with any of its parts replaced.

    With U the paper's process and W from `z_process`, X = x_mean + U and
    Z = z_mean + correlation · U + sqrt(1 - correlation²) · W. Z is recorded at `z_visits` (by
    default a second draw from `visits`), with noise of SD `measurement_error`. `response` turns
    intercept + Xβ + Zγ into Y.
    """
    subject, time = visits(n, rng)
    z_subject, z_time = (z_visits or visits)(n, rng)
    rows = len(time)
    # Z is drawn at the response's visits, where it acts, and at its own, where it is recorded.
    all_visits = np.concatenate([subject, z_subject]), np.concatenate([time, z_time])
    z = z_process(*all_visits, rng)
    if correlation:
        x = paper_process(*all_visits, rng)
        z = correlation * x + np.sqrt(1 - correlation**2) * z
    else:
        x = paper_process(subject, time, rng)
    x = x[:rows] + at(x_mean, time)
    z = z + at(z_mean, all_visits[1])
    del all_visits
    mean = at(intercept, time) + x * at(beta, time) + z[:rows] * at(gamma, time)
    y = response(mean, subject, time, rng)
    del mean
    noise = rng.normal(0, measurement_error, len(z_time)) if measurement_error else 0.0
    z = z[rows:] + noise
    subject = subject + 1  # ids count from one
    z_subject = z_subject + 1
    return LongitudinalData(
        pd.DataFrame({"id": subject, "time": time, "y": y, "x": x}, copy=False),
        pd.DataFrame({"id": z_subject, "time": z_time, "z": z}, copy=False),
    )


def at(curve: Curve | float, time: FloatArray) -> FloatArray | float:
    """The values of a function of time, or of a constant."""
    return curve(time) if callable(curve) else curve


@thread_safe
def simulate(
    n: int,
    setting: str = "i",
    *,
    seed: int | np.random.Generator | np.random.SeedSequence | None = 0,
) -> LongitudinalData:
    """A synthetic cohort from Section 3.1 of Liu, Sun and Cao (arXiv:2305.17662).

    The response is Y(t) = X(t)β(t) + Z(t)γ(t) + ε(t). X, Z and ε are independent Gaussian
    processes; X and Z have covariance ``exp(-|s - t|)`` and ε has ``2 ** -|s - t|``; Z has mean
    2(t - 0.5)² and the others 0. Each subject has Poisson(5) + 1 uniform times on (0, 1) for
    Y and X, and an independent draw of such times for Z.

    Parameters
    ----------
    n : int
        The number of subjects, at least 3.
    setting : {"i", "ii"}
        ``"i"``: β(t) = 3(t - 0.4)² and γ(t) = sin(2πt). ``"ii"``: β(t) = 0.4t + 0.5 and
        γ(t) = √t. `vcasync.simulation.true_curves` gives them as functions.
    seed : int, numpy.random.Generator, numpy.random.SeedSequence or None
        The same number gives the same cohort, and None a new one each time.

    Returns
    -------
    LongitudinalData
        Its ``sync`` table has ``id``, ``time``, ``y`` and ``x``, and its asynchronous table
        ``id``, ``time`` and ``z``.

    Examples
    --------
    >>> import vcasync as vc
    >>> data = vc.simulate(400, seed=1)
    >>> list(data.sync.columns), data.sync["id"].nunique()
    (['id', 'time', 'y', 'x'], 400)
    """
    n = whole_number("n", n, 3)
    truth = true_curves(setting)
    require_memory(n * _BYTES_PER_SUBJECT, f"Simulating {n:,} subjects", "Ask for fewer.")
    try:
        rng = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise VcasyncError(
            f"seed must be a whole number of at least 0, a NumPy Generator or None, not {seed!r}."
        ) from None
    data = cohort(n, rng, beta=truth["x"], gamma=truth["z"])
    return as_synthetic(data, "These data are synthetic (vcasync.simulate).")
