"""How each subject moves every estimate."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from vcasync.support.arrays import FloatArray, IntArray


@dataclass(frozen=True)
class Influence:
    """One number for each subject and estimate, without holding a dense array of them.

    A subject moves a curve directly only at the times where they have data, and elsewhere
    through the constants: the influence on curve j is ``local[j] + loading[j] @ shared``.
    """

    local: tuple[sparse.csr_array, ...]  # (curve,) of (time, subject)
    shared: FloatArray  # (constant, subject)
    loading: FloatArray  # (curve, time, constant)

    def select(self, curves: list[int], constants: list[int]) -> "Influence":
        """Some curves, and every constant in a new order."""
        local = tuple(self.local[j] for j in curves)
        return Influence(local, self.shared[constants], self.loading[curves][:, :, constants])

    def at(self, times: IntArray) -> "Influence":
        """The curves at only some of their times."""
        local = tuple(matrix[times] for matrix in self.local)
        return Influence(local, self.shared, self.loading[:, times])

    def beside(self, other: "Influence") -> "Influence":
        """Both sets of estimates, neither passing through the other's constants."""
        own, others = len(self.shared), len(other.shared)
        loading = [
            np.pad(self.loading, ((0, 0), (0, 0), (0, others))),
            np.pad(other.loading, ((0, 0), (0, 0), (own, 0))),
        ]
        shared = np.vstack([self.shared, other.shared])
        return Influence(self.local + other.local, shared, np.concatenate(loading))
