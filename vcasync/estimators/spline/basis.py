"""A cubic spline basis in time, rotated so that the roughness penalty is diagonal."""

from dataclasses import dataclass

import numpy as np

from vcasync.core.splines import DEGREE, b_splines, place_knots, roughness_root
from vcasync.support.arrays import FloatArray

# How many of the basis functions a constant and a straight line take.
CONSTANT = 1
LINE = 2


@dataclass(frozen=True)
class SplineBasis:
    """A constant, a straight line, and then ever rougher functions of time.

    These are the eigenvectors of the B-splines' penalty matrix. The roughness ∫ f″² of any
    combination is therefore a weighted sum of its squared coefficients, which is the mixed-model
    form of a penalized spline: two fixed effects, and independent random effects for the bends
    (Wand and Ormerod, 2008).
    """

    knots: FloatArray  # (knot,) from the first time to the last
    functions: FloatArray  # (B-spline, function): each function's B-spline coefficients
    roughness: FloatArray  # (function,) ∫ f″², with the range of the times as the unit

    @classmethod
    def over(cls, distinct_times: FloatArray, size: int) -> "SplineBasis":
        """Build a basis of about `size` functions that spans these sorted, distinct times."""
        start = distinct_times[0]
        length = distinct_times[-1] - start or 1.0
        if len(distinct_times) > 1:
            scaled_times = (distinct_times - start) / length
        else:
            scaled_times = np.array([0.0, 1.0])
        knots = place_knots(scaled_times, size - DEGREE + 1)
        size = len(knots) + DEGREE - 1

        _, singular_values, vectors = np.linalg.svd(roughness_root(knots))
        n_bends = size - LINE
        bends = vectors[:n_bends][::-1].T
        roughness = singular_values[:n_bends][::-1] ** 2

        # The B-spline coefficients of f(t) = t are running means of the knots (Greville sites).
        padded_knots = np.pad(knots, DEGREE - 1, "edge")
        line = np.convolve(padded_knots, np.ones(DEGREE) / DEGREE, "valid")
        # An eigenvector's sign is arbitrary, and would otherwise reach the random draws.
        bends = bends * np.sign(np.exp(3 * line) @ bends)
        return cls(
            knots=start + length * knots,
            functions=np.column_stack([np.ones(size), line - scaled_times.mean(), bends]),
            roughness=np.concatenate([np.zeros(LINE), roughness]),
        )

    @property
    def size(self) -> int:
        return len(self.roughness)

    def __call__(self, times: FloatArray, coefficients: FloatArray | None = None) -> FloatArray:
        """Evaluate the functions at `times`: (function, time).

        Given (curve, function) `coefficients`, evaluate those curves instead: (curve, time).
        """
        wanted = self.functions if coefficients is None else self.functions @ coefficients.T
        return b_splines(self.knots, wanted, times).T

    def at_least(self, count: int, times: FloatArray) -> FloatArray:
        """Evaluate the first `count` functions or more at `times`: (function, time).

        A constant and a line need no B-splines, which saves time in a fit without bends.
        """
        if count > LINE:
            return np.ascontiguousarray(self(times))
        scaled_times = (times - self.knots[0]) / (self.knots[-1] - self.knots[0])
        line = scaled_times + self.functions[0, 1]
        return np.array([np.ones(len(times)), line])[:count]

    def between_knots(self, steps: int) -> FloatArray:
        """The knots, and the times that cut each gap between them into `steps` equal parts."""
        positions = np.arange(steps * (len(self.knots) - 1) + 1) / steps
        return np.interp(positions, np.arange(len(self.knots)), self.knots)
