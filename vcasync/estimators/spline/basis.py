"""Cubic splines in time, written so that the roughness penalty is diagonal."""

from dataclasses import dataclass

import numpy as np

from vcasync.support.arrays import FloatArray

DEGREE = 3
CONSTANT, LINE = 1, 2  # how many of the basis functions each of these takes
_CLOSEST = 1e-3  # two knots, as a share of the range


def b_splines(
    knots: FloatArray, coefficients: FloatArray, times: FloatArray, derivative: int = 0
) -> FloatArray:
    """Cubic splines on distinct `knots`, from (B-spline, ...) coefficients: (time, ...)."""
    from scipy.interpolate import BSpline

    spline = BSpline.construct_fast(
        np.pad(knots, DEGREE, "edge"), np.ascontiguousarray(coefficients), DEGREE
    )
    return np.asarray(spline(times, derivative))


def _knots(distinct: FloatArray, count: int) -> FloatArray:
    """Quantiles of an equal mixture of the times, which run from 0 to 1, and of even spacing.

    Half of the knots thus follow the visits, however far one of those lies from the others.
    """
    share = (distinct + np.linspace(0, 1, len(distinct))) / 2
    knots = [0.0]
    for knot in np.interp(np.linspace(0, 1, count)[1:-1], share, distinct):
        if min(knot - knots[-1], 1 - knot) > _CLOSEST:
            knots.append(knot)
    return np.array([*knots, 1.0])


@dataclass(frozen=True)
class SplineBasis:
    """A constant, a line, and then ever rougher functions, each with its ∫ f″²."""

    knots: FloatArray  # (knot,) from the first time to the last
    functions: FloatArray  # (B-spline, function)
    roughness: FloatArray  # (function,) with the range of the times as the unit

    @classmethod
    def over(cls, distinct: FloatArray, size: int) -> "SplineBasis":
        """A basis of about `size` functions, for these sorted times."""
        low, length = distinct[0], distinct[-1] - distinct[0] or 1.0
        shares = (distinct - low) / length if len(distinct) > 1 else np.array([0.0, 1.0])
        knots = _knots(shares, size - DEGREE + 1)
        size, steps = len(knots) + DEGREE - 1, np.diff(knots)
        # f″ is linear between knots, so Gauss's rule with two points is exact for its square.
        points = knots[:-1, None] + steps[:, None] * (0.5 + np.array([-0.5, 0.5]) / 3**0.5)
        second = b_splines(knots, np.eye(size), points.ravel(), derivative=2)
        _, singular, vectors = np.linalg.svd(second * np.sqrt(np.repeat(steps / 2, 2))[:, None])
        rough = vectors[: size - LINE][::-1].T
        line = np.convolve(np.pad(knots, DEGREE - 1, "edge"), np.ones(DEGREE) / DEGREE, "valid")
        # A function's sign is arbitrary, and would otherwise reach the draws.
        rough = rough * np.sign(np.exp(3 * line) @ rough)
        functions = np.column_stack([np.ones(size), line - shares.mean(), rough])
        roughness = np.r_[np.zeros(LINE), singular[: size - LINE][::-1] ** 2]
        return cls(low + length * knots, functions, roughness)

    @property
    def size(self) -> int:
        return len(self.roughness)

    def __call__(self, times: FloatArray, coefficients: FloatArray | None = None) -> FloatArray:
        """The functions, or their (curve, function) combinations, at `times`: (..., time)."""
        wanted = self.functions if coefficients is None else self.functions @ coefficients.T
        return b_splines(self.knots, wanted, times).T

    def first(self, count: int, times: FloatArray) -> FloatArray:
        """The first `count` functions at `times`: (function, time)."""
        if count > LINE:
            return np.ascontiguousarray(self(times))
        share = (times - self.knots[0]) / (self.knots[-1] - self.knots[0])
        return np.array([np.ones(len(times)), share + self.functions[0, 1]])[:count]
