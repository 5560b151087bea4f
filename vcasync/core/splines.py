"""Cubic B-splines: where their knots go, their values, and their roughness."""

import numpy as np

from vcasync.support.arrays import FloatArray

DEGREE = 3
_CLOSEST_KNOTS = 1e-3  # as a share of the range


def b_splines(
    knots: FloatArray, coefficients: FloatArray, points: FloatArray, derivative: int = 0
) -> FloatArray:
    """Evaluate cubic splines, or a derivative of them, from their B-spline coefficients.

    Parameters
    ----------
    knots : (knot,)
        Distinct and sorted. There are two more B-splines than knots.
    coefficients : (B-spline, ...)
        One set for each spline. The identity matrix gives the B-splines themselves.
    points : (point,)
        Where to evaluate them. Beyond the knots, the outer cubics continue.
    derivative
        The order of the derivative.

    Returns
    -------
    (point, ...)
    """
    from scipy.interpolate import BSpline

    spline = BSpline.construct_fast(
        np.pad(knots, DEGREE, "edge"), np.ascontiguousarray(coefficients), DEGREE
    )
    return np.asarray(spline(points, derivative))


def change_of_knots(old: FloatArray, new: FloatArray) -> FloatArray:
    """The map from a spline's B-spline coefficients on the `old` knots to those on the `new`.

    It is exact if `new` has every old knot within its own range. The new coefficients are found by
    interpolation at the Greville sites, where that is stable. Returns (new, old B-spline).
    """
    old_identity = np.eye(len(old) + DEGREE - 1)
    if np.array_equal(old, new):
        return old_identity
    sites = np.convolve(np.pad(new, DEGREE - 1, "edge"), np.ones(DEGREE) / DEGREE, "valid")
    new_basis = b_splines(new, np.eye(len(sites)), sites)
    return np.asarray(np.linalg.solve(new_basis, b_splines(old, old_identity, sites)))


def place_knots(distinct: FloatArray, count: int) -> FloatArray:
    """Place up to `count` knots among sorted, distinct values that run from 0 to 1.

    The knots are quantiles of an equal mixture of the values and of even spacing. Half of them
    thus follow the data, however far one value lies from the others.
    """
    mixture_cdf = (distinct + np.linspace(0, 1, len(distinct))) / 2
    candidates = np.interp(np.linspace(0, 1, count)[1:-1], mixture_cdf, distinct)
    knots = [0.0]
    for knot in candidates:
        if min(knot - knots[-1], 1 - knot) > _CLOSEST_KNOTS:
            knots.append(knot)
    return np.array([*knots, 1.0])


def roughness_root(knots: FloatArray) -> FloatArray:
    """A matrix R for which ∫ f″² = |R b|², where b are the B-spline coefficients of f.

    f″ is linear between knots, so Gauss–Legendre quadrature with two points in each gap is exact
    for its square. Returns (quadrature point, B-spline).
    """
    gaps = np.diff(knots)
    gauss_points = 0.5 + np.array([-0.5, 0.5]) / 3**0.5
    points = knots[:-1, None] + gaps[:, None] * gauss_points
    n_splines = len(knots) + DEGREE - 1
    second_derivatives = b_splines(knots, np.eye(n_splines), points.ravel(), derivative=2)
    return np.asarray(second_derivatives * np.sqrt(np.repeat(gaps / 2, 2))[:, None])
