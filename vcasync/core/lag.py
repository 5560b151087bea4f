"""A lag or a window of lags, and the mean of a function of time over windows."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from vcasync.core.timeline import Timeline
from vcasync.support.arrays import FloatArray, IntArray
from vcasync.support.wording import number

_PIECES_AT_ONCE = 2**14


class Lag(NamedTuple):
    """Z's mean from `far` to `near` time units before the response; one value if they are equal."""

    near: float = 0.0
    far: float = 0.0

    @property
    def is_window(self) -> bool:
        return self.near != self.far

    @property
    def written(self) -> str:
        """The exact value of ``lag=``."""
        near, far = (repr(end).removesuffix(".0") for end in self)
        return f"({near}, {far})" if self.is_window else near

    @property
    def words(self) -> str:
        return f"lag {number(self.near, 6)}" + f" to {number(self.far, 6)}" * self.is_window

    def name(self, column: str) -> str:
        """What results call `column` at this lag."""
        return column if self == NO_LAG else f"{column} ({self.words})"


NO_LAG = Lag()


def quadrature(n_nodes: int) -> tuple[FloatArray, FloatArray]:
    """Nodes and weights on (0, 1), crowded toward the ends, where a covariance has its cusp."""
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
    """A function of subject and time, at each lag before the visits: (lag,) of (column, visit).

    `read` gives it at sorted times, as (column, time). It is smooth between the `kinks`.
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
    """Cut each subject's time at every kink and window's end, and integrate each piece once."""
    # Complex numbers sort by subject and then by time. (window, visit, its start and its end)
    ends = visits.subject[:, None] + 1j * (visits.time[:, None] - np.array(windows)[:, None, ::-1])
    cuts = np.unique(np.concatenate([ends.ravel(), *(k.subject + 1j * k.time for k in kinks)]))
    bounds = np.searchsorted(cuts, ends)
    opened, closed = (np.bincount(bounds[..., i].ravel(), minlength=len(cuts)) for i in (0, 1))
    pieces = np.flatnonzero(np.cumsum(opened - closed))

    def integrals(some: IntArray) -> FloatArray:
        start, length = cuts[some].imag, cuts[some + 1].imag - cuts[some].imag
        subject = np.repeat(cuts[some].real.astype(np.intp), len(_NODES))
        values = read(Timeline(subject, (start[:, None] + length[:, None] * _NODES).ravel()))
        means = values.reshape(len(values), len(some), len(_NODES)) @ _WEIGHTS
        return np.vstack([means * length, length])

    groups = np.array_split(pieces, 1 + len(pieces) // _PIECES_AT_ONCE)
    by_piece = np.pad(np.hstack([integrals(some) for some in groups]), ((0, 0), (0, 1)))
    sums = (
        np.add.reduceat(by_piece, own.ravel(), axis=1)[:, ::2]
        for own in np.searchsorted(pieces, bounds)
    )
    return [total[:-1] / total[-1] for total in sums]
