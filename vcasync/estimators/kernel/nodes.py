"""Times at which to fit a curve so that it can be read off at every visit."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from vcasync.support.arrays import FloatArray, IntArray

EXACT_TIMES = 2_000  # curves are fitted at every distinct time, up to this many
NODES_PER_BANDWIDTH = 10


def thin_out(distinct: FloatArray, spacing: float) -> FloatArray:
    """About one of the sorted times per `spacing`, with both ends of every gap among them."""
    first = np.diff((distinct - distinct[0]) // spacing, prepend=-1) > 0
    before_gap = np.diff(distinct, append=np.inf) > spacing
    return np.asarray(distinct[first | before_gap | np.roll(before_gap, 1)])


@dataclass(frozen=True)
class Interpolation:
    """Linear interpolation from nodes to times. A time that is a node needs no other node."""

    n_nodes: int
    left: IntArray  # (time,)
    right: IntArray  # (time,)
    share: FloatArray  # (time,) of the right node

    @classmethod
    def between(cls, nodes: FloatArray, times: FloatArray) -> "Interpolation":
        """The interpolation from the sorted `nodes` to `times`."""
        left = np.maximum(np.searchsorted(nodes, times, side="right") - 1, 0)
        right = np.minimum(left + (times > nodes[left]), len(nodes) - 1)
        gap = nodes[right] - nodes[left]
        share = np.divide(times - nodes[left], gap, out=np.zeros(len(times)), where=gap > 0)
        return cls(len(nodes), left, right, share)

    def __call__(self, values: FloatArray, part: slice = slice(None)) -> FloatArray:
        """From (..., node) to (..., time)."""
        low = values[..., self.left[part]]
        return low + self.share[part] * (values[..., self.right[part]] - low)

    def matrix(self) -> sparse.csr_array:
        """The same map as a (time, node) matrix."""
        n = len(self.share)
        weights = np.column_stack([1 - self.share, self.share]).ravel()
        columns = np.column_stack([self.left, self.right]).ravel()
        return sparse.csr_array((weights, columns, 2 * np.arange(n + 1)), shape=(n, self.n_nodes))
