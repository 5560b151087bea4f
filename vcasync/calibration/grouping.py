"""Find the variables behind a design's asynchronous columns.

Columns that come from one covariate must be calibrated together. The formula says so where it has
``C(stage)`` or ``bs(z)``. Where the user made the columns by hand, the readings say so.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, compress

import numpy as np
from scipy import sparse

from vcasync.calibration.expectation import Functions
from vcasync.calibration.mean import Trend
from vcasync.calibration.series import Series
from vcasync.calibration.variables import Column, Place, Use, Variable, table_of
from vcasync.core.copies import copies
from vcasync.core.design import ABSENT, Argument, Clock, Design
from vcasync.core.lag import NO_LAG, Lag
from vcasync.errors import EstimationError
from vcasync.support.arrays import FloatArray

_FEW_VALUES = 10  # a number with no more distinct values than this is treated as categorical
_MOSTLY = 0.05  # of the readings, on which a transform may be flat and still count as monotone
_ROUNDING = 1e-10  # in a variance, as a share of another
_CHANCE_OVERLAP = 8  # rows that two unrelated columns would share, if having none is to tie them
_SORTED_ROWS = 400  # on which one column is checked for being a function of another
_MOST_TURNS = 6  # of such a function


@dataclass(frozen=True)
class _Factor:
    """One distinct column of a table's readings, and each place where the design has it."""

    label: str
    column: Column
    values: FloatArray
    arguments: tuple[Argument, ...]  # from the outermost inwards
    places: tuple[tuple[Place, Lag], ...]

    @property
    def candidates(self) -> list[tuple[Argument, Column]]:
        """Itself and then its arguments: all that it is a function of."""
        itself = Argument(self.label, self.values), self.column
        inner = enumerate(self.arguments)
        return [itself, *((argument, self.column._replace(argument=i)) for i, argument in inner)]


def used_factors(design: Design, clock: int) -> list[int]:
    """The factors of one clock that some column has."""
    return sorted(set(design.factors[clock].tolist()) - {ABSENT})


def _only(clock: Clock, factors: list[int]) -> Clock:
    labels = tuple(clock.labels[j] for j in factors)
    return replace(clock, values=clock.values[factors], labels=labels, arguments=())


def synchronous_factors(design: Design) -> list[int]:
    """The factors of the response's clock that may predict the asynchronous ones.

    A column that is also lagged is left out. It would predict its own readings exactly, and leave
    nothing to learn its covariance from.
    """
    lagged = [clock for clock in design.clocks[1:] if clock.lag != NO_LAG]
    repeated = {j for clock in lagged for j, _ in copies(design.clocks[0], clock)}
    return [j for j in used_factors(design, 0) if j not in repeated]


def _factor_at(design: Design, c: int, j: int) -> _Factor:
    clock = design.clocks[c]
    arguments = clock.arguments[j] if clock.arguments else ()
    places = ((Place(c, j), clock.lag),)
    return _Factor(clock.labels[j], Column(c, j), clock.values[j], arguments, places)


def _distinct_factors(design: Design, clocks: Sequence[int]) -> list[_Factor]:
    """The factors on the clocks of one table, with those that differ only in their lag as one."""
    found: list[_Factor] = []
    for c in clocks:
        n_earlier = len(found)
        for j in used_factors(design, c):
            factor = _factor_at(design, c, j)
            earlier = found[:n_earlier]
            same = [
                k for k, other in enumerate(earlier) if np.array_equal(other.values, factor.values)
            ]
            if same:
                found[same[0]] = replace(
                    found[same[0]], places=found[same[0]].places + factor.places
                )
            else:
                found.append(factor)
    return found


def _straight_line(x: FloatArray, y: FloatArray) -> tuple[float, float] | None:
    """The intercept and slope, if y is a linear function of x."""
    dx = x - x.mean()
    dy = y - y.mean()
    if not dx.any():
        return None
    slope = float(dx @ dy / (dx @ dx))
    if np.sum((dy - slope * dx) ** 2) > _ROUNDING * (dy @ dy):
        return None
    return float(y.mean() - slope * x.mean()), slope


def _is_monotone(x: FloatArray, y: FloatArray) -> bool:
    """Whether y, which is a function of x, keeps or reverses the order of nearly all readings."""
    order = np.argsort(x)
    steps = np.diff(y[order])[np.diff(x[order]) > 0]
    if (steps > 0).any() and (steps < 0).any():
        return False
    return bool(np.sum(steps == 0) <= _MOSTLY * len(steps))


def _n_turns(values: FloatArray) -> int:
    steps = np.diff(values)
    return int(np.count_nonzero(np.diff(np.sign(steps[steps != 0]))))


def _is_function(x: FloatArray, y: FloatArray) -> bool:
    """Whether y is a function of x: in the order of x it hardly ever turns, where noise would."""
    stride = len(x) // _SORTED_ROWS + 1
    x, y = x[::stride], y[::stride]
    shuffled = np.random.default_rng(0).permutation(len(x))
    by_chance = _n_turns(y[shuffled])
    in_order = _n_turns(y[shuffled][np.argsort(x[shuffled], kind="stable")])
    return by_chance >= 20 and in_order <= min(_MOST_TURNS, by_chance / 10)


def _never_together(a: FloatArray, b: FloatArray) -> bool:
    """Whether one column is never away from its floor or ceiling where the other is."""
    for a_rest in (a.min(), a.max()):
        for b_rest in (b.min(), b.max()):
            a_moves = a != a_rest
            b_moves = b != b_rest
            expected = a_moves.sum() * b_moves.mean()
            if expected >= _CHANCE_OVERLAP and not (a_moves & b_moves).any():
                return True
    return False


def _share_an_argument(a: _Factor, b: _Factor) -> bool:
    return np.array_equal(a.candidates[-1][0].values, b.candidates[-1][0].values)


def _are_tied(a: _Factor, b: _Factor) -> bool:
    """Whether two factors come from one covariate, by the formula or by their readings."""
    return (
        _share_an_argument(a, b)
        or _never_together(a.values, b.values)
        or _is_function(a.values, b.values)
        or _is_function(b.values, a.values)
    )


def are_one_covariate(design: Design, clock: int, first: int, second: int) -> bool:
    """Whether two factors of a clock come from one covariate."""
    return _are_tied(_factor_at(design, clock, first), _factor_at(design, clock, second))


def _groups(factors: Sequence[_Factor]) -> list[list[_Factor]]:
    """The sets of factors that are tied to each other, directly or through others."""
    from scipy.sparse.csgraph import connected_components

    if len(factors) == 1:
        return [list(factors)]
    tied = np.zeros((len(factors), len(factors)), bool)
    for i, j in combinations(range(len(factors)), 2):
        tied[i, j] = _are_tied(factors[i], factors[j])
    group = connected_components(sparse.csr_matrix(tied), directed=False)[1]
    return [list(compress(factors, group == one)) for one in dict.fromkeys(group)]


def _written_argument(group: Sequence[_Factor]) -> Variable | None:
    """The largest expression that all the factors share, and that loses nothing of its column.

    For hinges in log z that is log z. For a lone monotone transform it is the transform itself.
    """
    innermost = group[0].candidates[-1][0]
    if not innermost.is_number:
        return None
    for argument, column in group[0].candidates:
        is_shared = all(
            any(np.array_equal(argument.values, other.values) for other, _ in factor.candidates)
            for factor in group[1:]
        )
        if is_shared and argument.is_number and _is_monotone(innermost.values, argument.values):
            return Variable(argument.label, argument.label, (column,), np.ones(1), ())
    return None


def _implied_argument(group: Sequence[_Factor]) -> Variable | None:
    """A number that hand-made factors are all functions of, if there is one among them.

    That is one of them, as for z and its square, or their sum or difference, as for two hinges.
    Of several, the least skewed is the nearest to a normal variable.
    """
    values = np.array([factor.values for factor in group])
    options = dict(zip((factor.label for factor in group), np.eye(len(group)), strict=True))
    options[" + ".join(options)] = np.ones(len(group))
    if len(group) == 2:
        options[f"{group[0].label} - {group[1].label}"] = np.array([1.0, -1.0])
    skewness = {}
    for label, weights in options.items():
        argument = weights @ values
        if np.ptp(argument) and all(_is_function(argument, column) for column in values):
            skewness[label] = abs(np.mean((argument - argument.mean()) ** 3)) / argument.std() ** 3
    if not skewness:
        return None
    label = min(skewness, key=skewness.__getitem__)
    return Variable(label, label, tuple(factor.column for factor in group), options[label], ())


def _as_functions(design: Design, variable: Variable, group: Sequence[_Factor]) -> Variable:
    """`variable`, with each of the factors as a function of it."""
    readings = variable.readings(design)
    uses = []
    curved: list[FloatArray] = []
    for factor in group:
        line = _straight_line(readings, factor.values)
        for place, lag in factor.places:
            if line is None and lag.uses_subject_mean:
                raise EstimationError(
                    f"{lag.name(factor.label)} cannot be calibrated, since {factor.label} is not "
                    f"linear in {variable.label!r}. Use {lag.name(variable.label)}, or make "
                    f"{factor.label} a column of the table."
                )
            uses.append(Use(place, lag, *line) if line else Use(place, lag, function=len(curved)))
        if line is None:
            curved.append(factor.values)
    functions = Functions.through(readings, np.array(curved)) if curved else None
    return replace(variable, uses=tuple(uses), functions=functions)


def _canonical_weights(series: Series, values: FloatArray) -> FloatArray:
    """The combinations of some columns that are uncorrelated at one time and at different times.

    They are the generalized eigenvectors of the covariance between different readings of a subject,
    against the total covariance: the maximum autocorrelation factors of Switzer and Green (1984),
    Technical Report 6, Department of Statistics, Stanford University. They depend on the span of
    the columns alone, and so not on a reference level.

    Parameters
    ----------
    series
        Whose readings they are, and when.
    values
        The columns: (column, reading).

    Returns
    -------
    (contrast, column), from the most persistent contrast to the least.
    """
    from scipy.linalg import eigh

    # Indicators of every level sum to one, so some combinations may be constant.
    scale = values.std(axis=1)
    variances, axes = np.linalg.eigh(np.corrcoef(values))
    spanning = axes[:, variances > _ROUNDING].T / scale

    time = series.standardize.origin + series.standardize.unit * series.time
    columns = spanning @ values
    residuals = np.array([series.average(x) - Trend.fit(series, x).mean(time) for x in columns])
    weights = series.weights[series.subject]
    total = (residuals * weights) @ residuals.T / weights.sum()
    sums = np.array([np.bincount(series.subject, row) for row in residuals])
    n_others = series.size[series.subject] - 1
    mean_of_others = (sums[:, series.subject] - residuals) / n_others.clip(1)
    between_readings = (residuals * weights) @ mean_of_others.T
    vectors = eigh(between_readings, total + _ROUNDING * np.eye(len(total)))[1]
    return np.asarray(vectors.T[::-1] @ spanning)


def _as_contrasts(series: Series, group: Sequence[_Factor]) -> Iterator[Variable]:
    """The canonical contrasts of some factors, each with its share in every one of them."""
    values = np.array([factor.values for factor in group])
    weights = _canonical_weights(series, values)
    contrasts = weights @ values
    centred = (contrasts.T - contrasts.mean(axis=1), values.T - values.mean(axis=1))
    slopes = np.linalg.lstsq(*centred, rcond=None)[0]  # (contrast, factor)
    intercepts = (values.mean(axis=1) - contrasts.mean(axis=1) @ slopes) / len(weights)

    if all(_share_an_argument(group[0], factor) for factor in group[1:]):
        name = group[0].candidates[-1][0].label
    else:
        name = ", ".join(factor.label for factor in group)
    for k, own_weights in enumerate(weights):
        uses = tuple(
            Use(place, lag, float(intercepts[j]), float(slopes[k, j]))
            for j, factor in enumerate(group)
            for place, lag in factor.places
        )
        columns = tuple(factor.column for factor in group)
        label = f"{name} (contrast {k + 1})"
        yield Variable(
            label, name, columns, own_weights, uses, is_contrast=True, is_categorical=True
        )


def _has_few_values(values: FloatArray, most: int) -> bool:
    """Whether there are at most `most` distinct values. The first few rows often settle it."""
    return all(len(np.unique(some)) <= most for some in (values[: 10 * most], values))


def _variables_of(design: Design, series: Series, group: Sequence[_Factor]) -> Iterator[Variable]:
    first = group[0]
    as_it_stands = Variable(
        first.label,
        first.label,
        (first.column,),
        np.ones(1),
        tuple(Use(place, lag) for place, lag in first.places),
        is_categorical=_has_few_values(first.values, _FEW_VALUES),
    )
    if len(group) == 1 and not first.arguments:
        yield as_it_stands
        return
    variable = _written_argument(group)
    if variable is None and len(group) > 1:
        variable = _implied_argument(group)
    is_itself = len(group) == 1 and variable and variable.columns == as_it_stands.columns
    few = max(_FEW_VALUES, len(group) + 1)
    if variable and not is_itself and not _has_few_values(variable.readings(design), few):
        yield _as_functions(design, variable, group)
    elif len(group) == 1:
        yield as_it_stands
    else:
        yield from _as_contrasts(series, group)


def find_variables(design: Design, series: Sequence[Series]) -> list[Variable]:
    """The variables to model, table by table.

    Parameters
    ----------
    design
        A design with asynchronous clocks.
    series
        The readings of each asynchronous table, in the order of `table_of`.
    """
    variables: list[Variable] = []
    for table, own_series in enumerate(series, start=1):
        clocks = [c for c in range(len(design.clocks)) if table_of(design, c) == table]
        for group in _groups(_distinct_factors(design, clocks)):
            variables += _variables_of(design, own_series, group)
    return variables
