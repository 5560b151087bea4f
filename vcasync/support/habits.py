"""Advice for calls that work in statsmodels, and have no meaning here.

Each error keeps the type that Python or pandas would raise, so that programs can still catch it.
"""

from collections.abc import Callable, Mapping
from functools import wraps
from inspect import signature
from typing import Any, ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_NO_LIKELIHOOD = (
    "The estimates solve estimating equations, as in GEE, so there is no likelihood. To choose "
    "between models, compare their errors on held-out subjects: "
    'vc.compare({"a": a, "b": b}).held_out(). To test terms, use wald_test() or test_zero().'
)
_NO_RANDOM_EFFECTS = (
    "The model is marginal, as in GEE, and has no random effects. Its standard errors already "
    "allow for any correlation within a subject."
)
_NO_SINGLE_DF = (
    "Each estimate has its own degrees of freedom: see the column `df` of to_frame(), and "
    "`smoothness` for those of a spline's curves."
)
_CURVES = "Constants are in `params`, and curves in `curves`, at(times) and to_frame()."

ATTRIBUTES: Mapping[str, str] = {
    **dict.fromkeys(("aic", "bic", "llf", "llnull", "qic", "deviance"), _NO_LIKELIHOOD),
    **dict.fromkeys(("compare_lr_test", "compare_f_test", "compare_score_test"), _NO_LIKELIHOOD),
    **dict.fromkeys(
        ("rsquared", "rsquared_adj", "pseudo_rsquared"),
        "The fit to the rows that were used flatters a flexible curve. For the error on held-out "
        'subjects, use vc.compare({"a": a, "b": b}).held_out().',
    ),
    **dict.fromkeys(("random_effects", "cov_re", "bse_re", "vcomp"), _NO_RANDOM_EFFECTS),
    **dict.fromkeys(("df_resid", "df_model"), _NO_SINGLE_DF),
    **dict.fromkeys(("fe_params", "coef_"), _CURVES),
    "f_test": "Use wald_test(), which is an F test under the jackknife.",
    "summary2": "Use summary(), whose `tables` are data frames.",
    "get_margeff": (
        "For an effect on the response's scale, averaged over the cohort, use "
        "profiles(..., average=True).difference(a, b)."
    ),
}

_KEYWORDS: Mapping[str, str] = {
    "groups": (
        "The groups are the subjects, and standard errors always allow for them. Name their column "
        "with id=, in vc.fit(formula, frame, id=..., time=...) or in LongitudinalData. For sites "
        'or families, pass cluster="site" to the model.'
    ),
    "cov_kwds": 'For errors by site or family, pass cluster="site" to the model or to vc.fit.',
    "cluster": "Give it to the model: VaryingCoefficientModel(formula, data, cluster=...).",
    **dict.fromkeys(("re_formula", "vc_formula", "exog_re"), _NO_RANDOM_EFFECTS),
    "cov_struct": (
        'The working correlation is the spline\'s option correlation="independence" or "serial". '
        "Standard errors allow for any correlation within a subject under both."
    ),
    "exposure": "Make a column of its logarithm, and name that with offset=.",
    **dict.fromkeys(
        ("freq_weights", "var_weights"),
        "Use weights= for subjects' sampling weights, visit_weights= for single visits, or "
        "trials= for a count out of so many.",
    ),
    "subset": "Select the rows of the frame first.",
    "use_t": 'cov_type="jackknife" uses Student\'s t, and cov_type="sandwich" the normal.',
}


def advising_on_keywords(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make the TypeError for one of statsmodels' keywords say what to use in its place."""
    foreign = _KEYWORDS.keys() - signature(function).parameters.keys()

    @wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        for name in kwargs:
            if name in foreign:
                raise TypeError(
                    f"{function.__qualname__}() got an unexpected keyword argument {name!r}. "
                    f"{_KEYWORDS[name]}"
                )
        return function(*args, **kwargs)

    return call


class ExplainedKeyError(KeyError):
    """A KeyError whose argument is the key, as usual, and whose text is a sentence."""

    explanation = ""

    def __str__(self) -> str:
        return self.explanation


def explain_missing_keys(index: Any, explanations: Mapping[str, str]) -> None:
    """Make a pandas `index` explain why it lacks some keys, when one of them is looked up.

    The look-up of this one object is replaced. A subclass would do the same, but pandas' own
    comparisons, such as `assert_series_equal`, tell a subclass from the plain type.
    """
    look_up = index.copy().get_loc

    def get_loc(key: Any) -> Any:
        if isinstance(key, str) and key in explanations:
            error = ExplainedKeyError(key)
            error.explanation = explanations[key]
            raise error
        return look_up(key)

    index.get_loc = get_loc
