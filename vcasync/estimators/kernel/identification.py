"""Why a fit is not identified: too little data, or columns that cannot be told apart."""

import numpy as np

from vcasync.core.collinearity import AT_EACH_TIME, BUT_FOR_ONE_SUBJECT, IN_ALL_ROWS, involved
from vcasync.core.families import Family
from vcasync.errors import EstimationError
from vcasync.estimators.kernel.local import LocalFit
from vcasync.estimators.kernel.orthogonal import OrthogonalDesign
from vcasync.estimators.kernel.pairs import PairProblem
from vcasync.estimators.kernel.solve import null_direction
from vcasync.inference.moments import Moments, Solution, unpack
from vcasync.support.arrays import FloatArray

# Subjects per regressor, below which chance alone can make a fit rough or singular.
THIN_WINDOW = 10
_SAMPLE = 2_000


class NotIdentifiedError(EstimationError):
    """Too little data within the bandwidth. Whoever chose it adds a range that would work."""


def refuse_empty(orthogonal: OrthogonalDesign, fit: LocalFit, family: Family) -> None:
    """Raise if a local fit is identified at no time at all."""
    if np.isfinite(fit.curves[0, 0]).any():
        return
    if fit.failed.any():
        message = (
            "The fit separated or did not converge in every window. Use a wider bandwidth, "
            "degree=0 or fewer varying terms, and check that the response varies. "
        )
        raise EstimationError((message + family.range_advice).rstrip())
    if fit.n_subjects.max(initial=0) <= THIN_WINDOW * orthogonal.n_varying:
        raise NotIdentifiedError("no window holds enough subjects to identify the curves")
    direction = null_direction(fit.gram)
    if direction is not None:
        orthogonal.refuse_collinear(
            np.pad(direction, (0, orthogonal.n_constant)), "in every window"
        )
    names = ", ".join(map(repr, orthogonal.names[: orthogonal.n_varying]))
    raise EstimationError(
        f"The varying columns ({names}) are "
        "identified in no window, though the windows are well filled. One of them is the same "
        "for all subjects at a given time, or rests on a single subject. Remove it."
    )


def refuse_absorbed(orthogonal: OrthogonalDesign, direction: FloatArray) -> None:
    """Name the constant columns in a combination, `direction`, that the curves fit exactly."""
    p = orthogonal.n_varying
    transform = orthogonal.transform[p:, p:]
    share = np.abs(transform @ direction) / np.abs(np.diag(transform))
    names = map(repr, involved(orthogonal.names[p:], share))
    raise EstimationError(
        f"{' with '.join(names)} is collinear with the varying terms "
        f"({', '.join(map(repr, orthogonal.names[:p]))}), as a function of time is with a varying "
        "intercept. Remove it, or make the intercept constant with const(1)."
    )


def refuse_unidentified(pairs: PairProblem, moments: Moments, solution: Solution) -> None:
    """Say why the constants have no solution: too few pairs, or collinear columns.

    The columns may be collinear in all rows, or only once the jackknife leaves a subject out.
    """
    orthogonal = pairs.orthogonal
    p = orthogonal.n_varying
    q = orthogonal.n_constant
    enough_subjects = min(THIN_WINDOW * q, orthogonal.n_subjects / 4)
    if len(orthogonal.timelines) > 1 and len(moments.subject) < enough_subjects:
        raise NotIdentifiedError("too few subjects have pairs of visits to identify the constants")
    gram = solution.gram[0]
    where = IN_ALL_ROWS
    direction = null_direction(gram)
    if direction is None:
        rest = gram - unpack(moments.left_out().packed, moments.size)[:, :q, :q]
        scale = 1 / np.sqrt(np.diag(gram))
        eigenvalues, vectors = np.linalg.eigh(rest * np.outer(scale, scale))
        direction = scale * vectors[eigenvalues[:, 0].argmin(), :, 0]
        where = BUT_FOR_ONE_SUBJECT
    orthogonal.refuse_collinear(np.pad(direction, (p, 0)), where)


def refuse_time_in_disguise(orthogonal: OrthogonalDesign) -> None:
    """Refuse varying columns that are collinear at each time, as age now and age at entry are.

    They are independent over all rows. But in a window one stands in for another's slope, and
    the fit without slopes that follows would look sound.
    """
    own = np.flatnonzero(orthogonal.lag_clock == 0)
    time = orthogonal.timelines[0].time
    spread = np.ptp(time)
    if len(own) < 2 or not spread:
        return
    for stride in dict.fromkeys((1 + len(time) // _SAMPLE, 1)):  # a sample clears most designs
        rows = np.arange(0, len(time), stride)
        curves = orthogonal.product(orthogonal.factors[:1, own], [rows])
        terms = np.vstack([curves, curves * (time[rows] - time.mean()) / spread])
        direction = null_direction(terms @ terms.T)
        if direction is None:
            return
    assert direction is not None
    fitted = np.zeros((len(orthogonal.names), 2))
    fitted[own] = direction.reshape(2, -1).T
    # A combination that is only a multiple of (t − t₀) means that it is seen at one time alone.
    singular = np.linalg.svd(fitted, compute_uv=False)
    if singular[1] > 1e-6 * singular[0]:
        # An irrational multiple keeps a column's level and slope from cancelling.
        orthogonal.refuse_collinear(fitted @ [1, np.pi], AT_EACH_TIME)
