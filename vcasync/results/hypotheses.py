"""Wald tests of linear hypotheses Rθ = q on the constants, in statsmodels' words and classes."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from vcasync.errors import VcasyncError
from vcasync.estimates.fitted import Fitted
from vcasync.formula.bridge import linear_constraints
from vcasync.inference.combination import Combination
from vcasync.support.arrays import FloatArray
from vcasync.support.distributions import hotelling, wald_statistic
from vcasync.support.habits import explain_missing_keys
from vcasync.support.wording import quoted

_Labelled = TypeVar("_Labelled", "pd.Series[float]", pd.DataFrame)
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"


class _Hypothesis(NamedTuple):
    matrix: FloatArray  # R: (restriction, constant)
    values: FloatArray  # q: (restriction,)


def _not_constants(fit: Fitted) -> dict[str, str]:
    """For each name that a user might take for a constant's, why it is none and what to use."""
    names = fit.names
    reasons = {}
    for label, columns in names.groups.items():
        if columns[0] in names.curves:
            for name in (label, *columns):
                reasons[name] = (
                    f"{name!r} is a curve in time, so it has no single coefficient. Read it with "
                    f"at(times) or to_frame(), and test it with test_zero({name!r}), "
                    f"test_constant({name!r}) or contrast()."
                )
        elif label in names.smooths:
            reasons[label] = (
                f"{label!r} is a smooth effect, so it has no single coefficient. Read it with "
                f"effect({label!r}), and test it with test_zero() or test_linear()."
            )
        elif label not in columns:
            reasons[label] = (
                f"{label!r} is a term, whose coefficients are {quoted(columns)}. "
                "wald_test_terms() tests them together."
            )
    return {name: reason for name, reason in reasons.items() if name not in names.constants}


def explaining_curves(fit: Fitted, by_constant: _Labelled) -> _Labelled:
    """`by_constant`, whose KeyError for the name of a curve now says where to find that."""
    by_constant.index = by_constant.index.copy()
    explain_missing_keys(by_constant.index, _not_constants(fit))
    return by_constant


def _parse(fit: Fitted, text: str) -> _Hypothesis:
    """Read text such as "a = b, c = 1". Names are replaced first, since they may hold any sign."""
    constants = fit.names.plain_constants
    reasons = _not_constants(fit)
    longest_first = sorted([*constants, *reasons], key=len, reverse=True)
    known = "|".join(map(re.escape, longest_first))
    tokens = rf"`?(?P<name>{known})`?(?![\w.\[(:])|(?P<number>{_NUMBER})|(?P<other>[^\s=+*/(),-]+)"

    def replaced(token: re.Match[str]) -> str:
        if token["number"]:
            return np.format_float_positional(float(token["number"]), trim="0")
        if token["name"] in reasons:
            raise VcasyncError(reasons[token["name"]])
        if token["other"]:
            raise VcasyncError(
                f"The hypothesis {text!r} names {token['other']!r}, which is no constant. They are "
                f"named as in `params`, without tv() and async(): {quoted(constants) or 'none'}."
            )
        return f"b{constants.index(token['name'])}"

    plain = re.sub(tokens, replaced, text)
    found = linear_constraints(plain, [f"b{j}" for j in range(len(constants))])
    if found is None:
        raise VcasyncError(
            f"{text!r} is not a linear hypothesis. Write equations with commas between them, such "
            "as 'a = b, 2 * c = 1'."
        )
    return _Hypothesis(*found)


def _from_arrays(fit: Fitted, given: Any) -> _Hypothesis:
    """Read R, or a tuple (R, q)."""
    constants = fit.names.plain_constants
    is_pair = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) > 0
    matrix, values = given if is_pair else (given, 0.0)
    try:
        matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
        values = np.broadcast_to(np.ravel(np.asarray(values, dtype=float)), len(matrix))
        fits = matrix.shape[1:] == (len(constants),)
    except (TypeError, ValueError):
        fits = False
    if not fits:
        raise VcasyncError(
            "A hypothesis is text such as 'a = b', a matrix R, or a tuple (R, q) with a value for "
            f"each row of R. R needs a column for each constant: {quoted(constants) or 'none'}."
        )
    return _Hypothesis(matrix, np.asarray(values))


def _hypothesis(fit: Fitted, given: Any) -> _Hypothesis:
    """The user's hypothesis, with a column for every constant, those of s() terms included."""
    if isinstance(given, Sequence) and given and all(isinstance(part, str) for part in given):
        matrix, values = _parse(fit, given if isinstance(given, str) else ", ".join(given))
    else:
        matrix, values = _from_arrays(fit, given)
    is_finite = np.isfinite(matrix).all() and np.isfinite(values).all()
    if not (is_finite and len(matrix) and matrix.any(axis=1).all()):
        raise VcasyncError(
            "Each part of a hypothesis must involve a constant, and hold only finite numbers."
        )
    names = fit.names
    full = np.zeros((len(matrix), len(names.constants)))
    full[:, [names.constants.index(name) for name in names.plain_constants]] = matrix
    return _Hypothesis(full, values)


def _combinations(fit: Fitted, matrix: FloatArray) -> tuple[Combination, FloatArray]:
    """Rθ with its errors and degrees of freedom, and its covariance RΣR′."""
    constants = fit.estimate.constants
    used = np.flatnonzero(matrix.any(axis=0))
    weights = matrix[:, used]
    covariance = constants.covariance[np.ix_(used, used)]
    return constants.combination(weights, used), weights @ covariance @ weights.T


def _is_finite_sample(fit: Fitted, df: FloatArray, asked: bool | None, option: str) -> bool:
    """Whether to use t or F, as the jackknife does, in place of the normal or χ²."""
    has_df = not np.isinf(df).all()
    if asked and not has_df:
        raise VcasyncError(
            f"{option}=True needs degrees of freedom, and a fit with "
            f"cov_type={fit.record.cov_type!r} has none. Leave it out, or use the jackknife."
        )
    return has_df if asked is None else bool(asked)


def t_test(fit: Fitted, given: Any, use_t: bool | None) -> Any:
    """Test each row of a hypothesis on its own. See `VaryingCoefficientResults.t_test`."""
    from statsmodels.stats.contrast import ContrastResults

    matrix, values = _hypothesis(fit, given)
    found, _ = _combinations(fit, matrix)
    t = (found.estimate - values) / found.se
    if _is_finite_sample(fit, found.df, use_t, "use_t"):
        df = found.df.item() if len(t) == 1 else found.df
        return ContrastResults(effect=found.estimate, t=t, sd=found.se, df_denom=df)
    return ContrastResults(
        effect=found.estimate, statistic=t, sd=found.se, df_denom=np.inf, distribution="norm"
    )


def wald_test(fit: Fitted, given: Any, use_f: bool | None, scalar: bool) -> Any:
    """Test all rows of a hypothesis together. See `VaryingCoefficientResults.wald_test`."""
    from statsmodels.stats.contrast import ContrastResults

    matrix, values = _hypothesis(fit, given)
    found, covariance = _combinations(fit, matrix)
    # Ranks are taken in units of the standard errors, so that no covariate's unit matters.
    se = np.nan_to_num(fit.estimate.constants.se, nan=1.0)
    scaled = np.column_stack([matrix * se, values])
    scaled /= np.linalg.norm(scaled[:, :-1], axis=1, keepdims=True)
    rank = int(np.linalg.matrix_rank(scaled[:, :-1]))
    if np.linalg.matrix_rank(scaled) > rank:
        raise VcasyncError("The parts of this hypothesis contradict each other. Leave one out.")
    statistic = wald_statistic(found.estimate - values, covariance)
    df = float(found.df.min())
    if fit.record.is_pooled:
        used = np.flatnonzero(matrix.any(axis=0))
        f_statistic, df = fit.estimate.constants.pooled_test(matrix[:, used], used, values)
        statistic = rank * f_statistic
    shaped = np.float64(statistic) if scalar else np.full((1, 1), statistic)
    if _is_finite_sample(fit, found.df, use_f, "use_f"):
        if fit.record.shares_clusters and not fit.record.is_pooled:
            factor, df = hotelling(1.0, rank, df)
            return ContrastResults(F=shaped * factor, df_denom=df, df_num=rank)
        return ContrastResults(F=shaped / rank, df_denom=df, df_num=rank)
    return ContrastResults(
        chi2=shaped, df_denom=rank, statistic=shaped, distribution="chi2", dist_args=(rank,)
    )
