"""From the parameters of a spline fit to curves: on the grid, and for any other time."""

from collections.abc import Sequence

import numpy as np

from vcasync.core.design import Design
from vcasync.core.grid import DEFAULT_TIMES, quantiles, starting_times
from vcasync.core.groups import rows_behind
from vcasync.estimators.fit import Fit, Options
from vcasync.estimators.spline.estimator import SplineFit
from vcasync.estimators.spline.scores import shape_tests
from vcasync.inference.influence import Influence, Products
from vcasync.support.arrays import Arrays, BoolArray, FloatArray, IntArray
from vcasync.support.wording import list_times

_BEYOND = 0.02  # of the visits' range: how far past them a time of the user's grid may lie
_NEAR = 0.1  # of the range of the middle 90% of visits
_VISIT_BINS = 150


def leverage_nodes(fit: SplineFit) -> FloatArray:
    """The times at which leverage is found. It is smooth, and is interpolated between them."""
    knots = fit.expansion.basis.knots
    if not fit.expansion.design.varying.any():
        return knots[:1]
    return np.interp(np.arange(2 * len(knots) - 1) / 2, np.arange(len(knots)), knots)


def _grid(design: Design, wanted: FloatArray | int | None) -> FloatArray:
    if not design.varying.any():
        return np.zeros(0)
    if isinstance(wanted, np.ndarray):
        return wanted
    count, ordered = wanted or DEFAULT_TIMES, design.clocks[0].timeline.by_time[1]
    first, last = starting_times(design, count)[[0, -1]]
    return (
        np.linspace(first, last, count)
        if first < last
        else np.linspace(ordered[0], ordered[-1], count)
    )


def _near(design: Design) -> float:
    ordered = design.clocks[0].timeline.by_time[1]
    return float(_NEAR * (np.ptp(quantiles(ordered, [0.05, 0.95])) or np.ptp(ordered)))


def _subjects_near(design: Design, times: FloatArray) -> IntArray:
    """How many of the subjects behind each curve have a visit near each time: (curve, time)."""
    order, ordered, subject = design.clocks[0].timeline.by_time
    radius, groups = _near(design) * (1 + 1e-9), rows_behind(design)

    def count(rows: BoolArray | slice) -> list[int]:
        spans = np.searchsorted(ordered[rows], np.column_stack([times - radius, times + radius]))
        own = subject[rows]
        return [int(np.count_nonzero(np.bincount(own[a:b]))) for a, b in spans]

    everyone = count(slice(None))
    counts = [count(groups[n][0][order]) if n in groups else everyone for n in design.curve_names]
    return np.array(counts, np.intp).reshape(len(counts), len(times))


def _interpolate(nodes: FloatArray, values: FloatArray, times: FloatArray) -> FloatArray:
    weights = np.array([np.interp(times, nodes, unit) for unit in np.eye(len(nodes))])
    return np.asarray(np.tensordot(weights, values, (0, 0)))


def _visits(design: Design) -> Arrays:
    """A histogram of the response's times, each bar at the mean of its visits."""
    time = design.clocks[0].time
    bins = ((time - time.min()) / np.ptp(time) * _VISIT_BINS * (1 - 1e-9)).astype(np.intp)
    count = np.bincount(bins)
    mean = np.bincount(bins, time)[count > 0] / count[count > 0]
    return {"visit_time": (("visit_bin",), mean), "visit_count": (("visit_bin",), count[count > 0])}


def _whole_curves(
    fit: SplineFit, estimates: FloatArray, covariance: FloatArray, leverage: Products
) -> Arrays:
    """All that is needed to read the curves, with their errors, at any time."""
    expansion, design, nodes = fit.expansion, fit.expansion.design, leverage_nodes(fit)
    to_splines = np.einsum(
        "bf,cfp->cbp", expansion.basis.functions, expansion.table(np.eye(len(estimates)))
    )[design.varying]
    across = to_splines @ covariance
    q, basis = len(design.constant_names), ("term", "spline")
    return {
        "spline_knots": (("spline_knot",), expansion.basis.knots),
        "spline_coefficients": (basis, to_splines @ estimates),
        "spline_covariance": (
            (*basis, "term_2", "spline_2"),
            np.tensordot(across, to_splines, (2, 2)),
        ),
        "spline_param_covariance": ((*basis, "param"), across[..., :q]),
        "spline_nodes": (("spline_node",), nodes),
        "spline_leverage_products": (
            ("spline_node", "coefficient", "coefficient_2"),
            leverage.by_time,
        ),
        "spline_n_subjects": (
            ("term", "spline_node"),
            _subjects_near(design, nodes),
        ),
        "edf": (("term",), fit.df[design.varying]),
        **_visits(design),
    }


def _tests(fit: SplineFit, influence: FloatArray, options: Options) -> Arrays:
    """The tests of each curve, and then of each varying term that has several."""
    design, covariance = fit.expansion.design, options.units.covariance(influence)
    curves = np.flatnonzero(design.varying).tolist()
    tested: dict[str, Sequence[int]] = {design.names[j]: [j] for j in curves}
    tested |= {
        t.label: t.columns for t in design.terms if len(t.columns) > 1 and t.columns[0] in curves
    }
    draws = options.n_boot, options.seed
    found = np.array([shape_tests(fit, covariance, columns, *draws) for columns in tested.values()])
    return {
        "tested": (("tested",), np.array(list(tested), dtype=object)),
        "test_statistic": (("tested", "shape"), found[..., 0]),
        "test_pvalue": (("tested", "shape"), found[..., 1]),
    }


def as_fit(fit: SplineFit, influence: FloatArray, leverage: Products, options: Options) -> Fit:
    """The fit on its grid, given the subjects' influence on its parameters, and their leverage."""
    expansion, design = fit.expansion, fit.expansion.design
    times, to_design = _grid(design, options.grid), expansion.to_design
    p, q = len(design.curve_names), len(design.constant_names)
    first, last = expansion.basis.knots[[0, -1]]
    beyond = np.maximum(first - times, times - last) > _BEYOND * (last - first)
    loading = expansion.loading(times.clip(2 * first - last, 2 * last - first))[design.varying]
    estimates = to_design @ fit.parameters
    moves = Influence(
        to_design @ influence, loading, n_basis=len(estimates) - q, bias=to_design @ fit.bias
    )
    on_grid = Products(
        _interpolate(leverage_nodes(fit), leverage.by_time, times), leverage.constants
    )
    result = Fit(
        times=times,
        segment=np.zeros(len(times), np.intp),
        curves=np.where(beyond, np.nan, loading @ estimates),
        n_subjects=_subjects_near(design, times),
        constants=estimates[:q],
        influence=moves,
        leverage=on_grid,
        columns=fit.equations.columns,
    )
    if not p:
        return result
    if beyond.any():
        message = (
            f"Curves are NaN at {list_times(times, beyond)}, beyond the response's visits, which "
            f"run from {first:.4g} to {last:.4g}. Keep `grid` within those."
        )
        result = result.adding(warnings=[message])
    leverage = options.leverage_for_quantiles(leverage)
    arrays = {
        **_whole_curves(fit, estimates, moves.by_unit(options.units).covariance, leverage),
        **_tests(fit, influence, options),
    }
    return result.adding(settings={"counted_within": _near(design)}, arrays=arrays)
