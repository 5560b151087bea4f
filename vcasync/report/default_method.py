"""The lines that open a summary when the user named no method, and so got the paper's estimator."""

import numpy as np

from vcasync.document.blocks import Notes, TextBlock
from vcasync.estimates.fitted import Fitted
from vcasync.support.interface import on_command_line
from vcasync.support.wording import counted, number

_NEAR = 0.01  # of the curves' span: a curve that starts this near to baseline includes it


def opening(
    fit: Fitted, python: str = 'use vc.fit(formula, data) or model.fit("spline")'
) -> list[TextBlock]:
    """Which estimator was used, what its curves leave out, and how to get the recommended one.

    It is empty if the user chose the method. `python` is the advice outside the command line.
    """
    if not fit.record.default_method:
        return []
    sentences = [
        "No method was named, so this is the one-step kernel estimator of the paper by Liu, Sun "
        "and Cao."
    ]
    omissions = _omissions(fit)
    if omissions:
        sentences.append(f"Its curves {' and '.join(omissions)}.")
    how = "add --method spline" if on_command_line() else python
    sentences.append(f"The recommended estimator is the penalized spline: {how}.")
    return [Notes([" ".join(sentences)], "Default method")]


def _omissions(fit: Fitted) -> list[str]:
    """Phrases on the times that have no curve: gaps, and the subjects' usual first visit."""
    if not fit.names.curves:
        return []
    estimate = fit.estimate
    known = np.flatnonzero(np.isfinite(estimate.curves).all(axis=0))
    if not len(known):
        return []
    omissions = []
    is_break = (np.diff(known) > 1) | (np.diff(estimate.segment[known]) > 0)
    if is_break.any():
        gaps = counted(int(is_break.sum()), "gap")
        omissions.append(f"have {gaps} where the data are too thin for the bandwidth")
    first, last = estimate.time[known[[0, -1]]]
    baseline = fit.record.baseline_time
    if baseline is not None and first - baseline > _NEAR * (last - first):
        omissions.append(
            f"leave out baseline (time {number(baseline, 3)}), starting only at {number(first, 3)}"
        )
    return omissions
