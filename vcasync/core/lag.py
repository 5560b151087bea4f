"""A lag or a window of lags, and the mean of a function of time over windows."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from vcasync.core.timeline import Timeline
from vcasync.support.arrays import FloatArray, IntArray
from vcasync.support.wording import number

_PIECES_AT_ONCE = 2**14


class Lag(NamedTuple):
    """How long before the response a covariate is read.

    If `near` and `far` differ, the term is the covariate's mean over that window of time.
    """

    near: float = 0.0
    far: float = 0.0

    @property
    def is_window(self) -> bool:
        return self.near != self.far

    @property
    def written(self) -> str:
        """The exact value of ``lag=``."""
        near = repr(self.near).removesuffix(".0")
        far = repr(self.far).removesuffix(".0")
        return f"({near}, {far})" if self.is_window else near

    @property
    def words(self) -> str:
        """The lag as results show it, such as "lag 0 to 2"."""
        if self.is_window:
            return f"lag {number(self.near, 6)} to {number(self.far, 6)}"
        return f"lag {number(self.near, 6)}"

    def name(self, column: str) -> str:
        """What results call `column` at this lag."""
        return column if self == NO_LAG else f"{column} ({self.words})"


NO_LAG = Lag()


def quadrature(n_nodes: int) -> tuple[FloatArray, FloatArray]:
    """Nodes and weights for an integral over (0, 1), each (node,).

    This is Gauss-Legendre quadrature after the substitution x = 3u² − 2u³. It moves the nodes
    toward the ends, where a covariance function has its cusp.
    """
    nodes, weights = np.polynomial.legendre.leggauss(n_nodes)
    u = (nodes + 1) / 2
    return u**2 * (3 - 2 * u), 3 * u * (1 - u) * weights


_NODES, _WEIGHTS = quadrature(6)  # exact for a cubic


def at_lags(
    read: Callable[[Timeline], FloatArray],
    visits: Timeline,
    lags: Sequence[Lag],
    kinks: Sequence[Timeline],
) -> list[FloatArray]:
    """Evaluate a function of subject and time at each lag before the visits.

    Parameters
    ----------
    read
        Evaluates the function on a timeline, and gives (column, time).
    visits
        The visits from which the lags count back.
    lags
        The lags. For a window, the result is the function's mean over it.
    kinks
        The times at which the function may not be smooth, such as a subject's readings.

    Returns
    -------
    One (column, visit) array for each lag.
    """
    windows = [lag for lag in lags if lag.is_window]
    means = iter(_window_means(read, visits, windows, kinks) if windows else ())
    return [next(means) if lag.is_window else read(earlier(visits, lag.near)) for lag in lags]


def earlier(visits: Timeline, by: float) -> Timeline:
    """The visits, moved back in time. They are the same object if they do not move."""
    return Timeline(visits.subject, visits.time - by) if by else visits


def _window_means(
    read: Callable[[Timeline], FloatArray],
    visits: Timeline,
    windows: Sequence[Lag],
    kinks: Sequence[Timeline],
) -> list[FloatArray]:
    """The function's mean over each window before each visit, with the arguments of `at_lags`.

    Each subject's time is cut at every kink and at both ends of every window. The function is
    smooth on each piece, so quadrature is accurate there, and overlapping windows share pieces.
    """
    # A (subject, time) is held as one complex number, since those sort by subject and then by time.
    looking_back = np.array([(window.far, window.near) for window in windows])
    end_times = visits.time[:, None] - looking_back[:, None, :]  # (window, visit, start and end)
    ends = visits.subject[:, None] + 1j * end_times
    kink_keys = [kink.subject + 1j * kink.time for kink in kinks]
    cuts = np.unique(np.concatenate([ends.ravel(), *kink_keys]))

    # Piece i runs from cut i to cut i + 1. Only those inside some window are needed.
    bounds = np.searchsorted(cuts, ends)
    n_opening = np.bincount(bounds[..., 0].ravel(), minlength=len(cuts))
    n_closing = np.bincount(bounds[..., 1].ravel(), minlength=len(cuts))
    pieces = np.flatnonzero(np.cumsum(n_opening - n_closing))

    def integrals(batch: IntArray) -> FloatArray:
        """Each column's integral over these pieces, and then their lengths: (column + 1, piece)."""
        start = cuts[batch].imag
        length = cuts[batch + 1].imag - start
        subject = np.repeat(cuts[batch].real.astype(np.intp), len(_NODES))
        nodes = start[:, None] + length[:, None] * _NODES
        values = read(Timeline(subject, nodes.ravel()))
        means = values.reshape(len(values), len(batch), len(_NODES)) @ _WEIGHTS
        return np.vstack([means * length, length])

    batches = np.array_split(pieces, 1 + len(pieces) // _PIECES_AT_ONCE)
    by_piece = np.hstack([integrals(batch) for batch in batches])
    by_piece = np.pad(by_piece, ((0, 0), (0, 1)))  # so that the last window's end is an index

    window_means = []
    for starts_and_ends in np.searchsorted(pieces, bounds):
        # Every second sum runs from one window's end to the next one's start, and is not wanted.
        totals = np.add.reduceat(by_piece, starts_and_ends.ravel(), axis=1)[:, ::2]
        window_means.append(totals[:-1] / totals[-1])
    return window_means
