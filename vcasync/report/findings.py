"""What the tests found, in a sentence for each curve and constant."""

from collections.abc import Mapping

import numpy as np

from vcasync.estimates.fitted import Fitted
from vcasync.plotting.curve import runs
from vcasync.support.arrays import FloatArray
from vcasync.support.wording import listed, pvalue, times

_MOST_PERIODS = 2  # named on each side of zero
# Each departure implies those before it.
_DEPARTURES = {
    "zero": "differs from {null} at some time",
    "constant": "changes over time",
    "linear": "departs from a straight line{scale}",
}


def _p(value: float, n_draws: int | None = None) -> str:
    """Such as "p = 0.03" or "p < 0.001", with spaces that do not break."""
    shown = pvalue(value, n_draws)
    relation = f"< {shown[1:]}" if shown.startswith("<") else f"= {shown}"
    return f"p {relation}".replace(" ", "\N{NO-BREAK SPACE}")


def on_constant(label: str, estimate: float, p: float, alpha: float) -> str:
    """The sentence on a constant coefficient, from its estimate and its test at level `alpha`."""
    if np.isnan(p):
        return f"{label} could not be tested."
    if p <= alpha:
        sign = "positive" if estimate > 0 else "negative"
        return f"{label}: there is evidence of a {sign} coefficient ({_p(p)})."
    return f"{label}: the data are compatible with a zero coefficient ({_p(p)})."


def on_smooth(label: str, zero: float, linear: float, alpha: float, n_draws: int) -> str:
    """One sentence on an s() term, from the p-values of its tests against zero and a line."""
    if zero <= alpha:
        text = f"There is evidence of an effect of {label} ({_p(zero, n_draws)})"
    else:
        text = f"There is no clear evidence of an effect of {label} ({_p(zero, n_draws)})"
    if linear <= alpha:
        return f"{text}. Its curve departs from a straight line ({_p(linear, n_draws)})."
    if np.isnan(linear):
        return f"{text}."
    return f"{text}. The data are compatible with a straight line ({_p(linear, n_draws)})."


def on_curve(
    subject: str,
    pvalues: Mapping[str, float],
    alpha: float,
    n_draws: int,
    *,
    ratio: bool = False,
    band: str = "",
) -> str:
    """The sentence on what the tests of a curve's shape found.

    Parameters
    ----------
    subject : str
        What the sentence calls the curve.
    pvalues : mapping
        By shape, in the order "zero", "constant", "linear", for those that were tested.
    alpha : float
        The level of each test.
    n_draws : int
        The number of bootstrap draws, which sets the smallest p-value that can be shown.
    ratio : bool
        Whether the curve is shown exponentiated, so that no effect is 1.
    band : str
        A closing clause, from `where_band_excludes_zero`.
    """
    rejected = {shape: p <= alpha for shape, p in pvalues.items()}
    if rejected.get("constant") is False and rejected.get("linear") is False:
        del rejected["linear"]  # which then adds nothing
    if not rejected:
        return f"{subject[0].upper()}{subject[1:]} has too few times to be tested."
    words = {"null": "1" if ratio else "zero", "scale": " on the log scale" if ratio else ""}
    found = []
    unfound = []
    for shape, is_rejected in rejected.items():
        clause = f"{_DEPARTURES[shape].format(**words)} ({_p(pvalues[shape], n_draws)})"
        if is_rejected:
            found.append(clause)
        else:
            unfound.append(clause)
    if found:
        text = f"There is evidence that {subject} {listed(found)}"
        if unfound:
            text += f", but not that it {' or '.join(unfound)}"
    else:
        text = f"There is no clear evidence that {subject} {' or '.join(unfound)}"
    # The shapes are nested, so the tests agree only if the rejections all come first.
    outcomes = list(rejected.values())
    if outcomes != sorted(outcomes, reverse=True):
        text += ", so the tests disagree and the finding is weak"
    return f"{text}; {band}." if band else f"{text}."


def _periods(time: FloatArray, stretches: list[FloatArray]) -> str:
    """Some stretches of the grid `time` in words, or only their size if there are many."""
    if len(stretches) > _MOST_PERIODS:
        return f"at {sum(map(len, stretches))} of its {len(time)} times"
    bounds = [end for stretch in stretches for end in stretch[[0, -1]]]
    # The grid's own ends are written with them, so that they set the number of digits.
    ends = times([*bounds, time[0], time[-1]])[:-2]
    return listed(
        f"at time {first}" if first == last else f"from time {first} to {last}"
        for first, last in zip(ends[::2], ends[1::2], strict=True)
    )


def where_band_excludes_zero(fit: Fitted, name: str, alpha: float, ratio: bool) -> str:
    """A clause on the simultaneous band, or nothing if it holds zero at every time."""
    _, lower, upper = fit.observed_limits(name, alpha, "studentized", exponentiate=False)
    time = fit.estimate.time
    segment = fit.estimate.segment
    known = np.isfinite(lower)
    null = "1" if ratio else "zero"
    sides = []
    for side, beyond in (("above", lower > 0), ("below", upper < 0)):
        if beyond.any() and beyond[known].all():
            sides.append(f"{side} {null} at every time shown")
        elif beyond.any():
            stretches = [time[run] for run in runs(segment, np.where(beyond, 0, np.nan))]
            sides.append(f"{side} {null} {_periods(time[known], stretches)}")
    return f"its band lies {', and '.join(sides)}" if sides else ""
