"""Response families: the link and the variance function of a generalized linear model.

Both are statsmodels' objects. A user may have changed one, so this module also works out whether
each is still the "stock" object of its name, which a saved result can make again.
"""

from copy import copy
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from vcasync.core.record import FamilyRecord
from vcasync.errors import DataError, EstimationError
from vcasync.support.arrays import BoolArray, FloatArray, IntArray

_NAMED = {"gaussian": "Gaussian", "binomial": "Binomial", "poisson": "Poisson"}
_LINK_PARAMETERS = {"Power": "power", "NegativeBinomial": "alpha"}
_LINKS = (
    *("Identity", "Log", "LogC", "Logit", "Probit", "Cauchy", "CLogLog", "LogLog"),
    *("InversePower", "InverseSquared", "Sqrt", *_LINK_PARAMETERS),
)
_FAMILY_PARAMETERS = {"alpha": "alpha", "var_power": "power"}  # with the variance's name for each
# All families of one of these kinds share a variance object, so a new one shows a change too.
_VARIANCE_POWERS = {"Poisson": 1, "Gamma": 2, "InverseGaussian": 3}
_MEAN_RANGES = {
    "binomial": (0.0, 1.0),
    **dict.fromkeys(
        ("poisson", "negativebinomial", "tweedie", "gamma", "inversegaussian"), (0.0, np.inf)
    ),
}
_PROBES = np.array([-30.0, -2.0, -0.5, 0.5, 2.0, 30.0])  # linear predictors at which to try a link
_MAX_HALVINGS = 30
_CLEAR_OF_POLE = 4.0  # standard deviations of the error in a predicted linear predictor
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_MODIFIED = "modified "
UNWRITTEN_FAMILY = "family"


@dataclass(frozen=True)
class Family:
    """A mean function and a variance function.

    `link` and `distribution` are statsmodels' objects, or None for least squares, which does
    not load statsmodels. A family that was read from a file has a link only.
    """

    name: str = "gaussian"
    link_name: str = "identity"
    link: Any = None
    distribution: Any = None
    # What results multiply a binomial mean by: one number of trials, or one for each row. The
    # methods here, which estimators call, are all of proportions.
    trials: float | FloatArray = 1.0

    # Whether the Pearson residuals are known to have variance 1, and no correlation.
    has_unit_residuals: ClassVar[bool] = False
    longest_rise: ClassVar[float] = np.inf  # of a linear predictor, in one step of a solver
    # Whether the equations learn a coefficient from how the mean moves with the size of its
    # covariate's prediction error, as well as with the prediction.
    learns_from_spread: ClassVar[bool] = True

    @property
    def is_linear(self) -> bool:
        """Whether this is the Gaussian family with the identity link."""
        return self.link is None

    def mean(self, predictor: FloatArray) -> FloatArray:
        """The mean μ at each linear predictor η: the inverse of the link."""
        with np.errstate(all="ignore"):
            return predictor if self.is_linear else np.asarray(self.link.inverse(predictor))

    def slope(self, predictor: FloatArray) -> FloatArray:
        """The derivative dμ/dη at each linear predictor."""
        if self.is_linear:
            return np.ones_like(predictor)
        with np.errstate(all="ignore"):
            return np.asarray(self.link.inverse_deriv(predictor))

    def variance(self, mean: FloatArray) -> FloatArray:
        """The variance function V(μ)."""
        return np.asarray(self.distribution.variance(mean))

    def start(self, response: FloatArray, offset: FloatArray | None = None) -> FloatArray:
        """The linear predictor, `offset` included, from which statsmodels would start."""
        return np.array(self.link(self.distribution.starting_mu(response)), dtype=float)

    def working(self, response: FloatArray, predictor: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each row's working weight and quasi-score, for iteratively reweighted least squares.

        With μ′ = dμ/dη, the weight is μ′² / V(μ) and the score is μ′ (y − μ) / V(μ). See McCullagh
        and Nelder (1989), Generalized Linear Models, second edition, section 2.5.
        """
        mean = self.mean(predictor)
        slope = self.slope(predictor)
        ratio = slope / self.variance(mean)
        return ratio * slope, ratio * (response - mean)

    def deviance(self, response: FloatArray, predictor: FloatArray) -> FloatArray:
        """Each row's contribution to the deviance, which is NaN for an impossible mean."""
        with np.errstate(all="ignore"):
            residual = self.distribution.resid_dev(response, self.mean(predictor))
            return np.where(self.is_impossible(predictor), np.nan, residual**2)

    def averaged(
        self, predictor: FloatArray, sd: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Average the mean over a normal error in the predictor, by Gauss–Hermite quadrature.

        `predictor` and the error's `sd` are (row,). Returns the averaged mean, its derivative in
        the predictor, and its second derivative over its first.
        """
        if self.has_pole:  # Across a pole the average does not exist.
            sd = np.where(np.abs(predictor) < _CLEAR_OF_POLE * sd, np.nan, sd)
        sd = sd.clip(1e-5 * self.predictor_unit(np.abs(predictor).max()))
        mean, slope, scaled_second = np.zeros((3, len(predictor)))
        for node, weight in zip(_NODES, _NODE_WEIGHTS / _NODE_WEIGHTS.sum(), strict=True):
            shifted = predictor + node * sd
            weighted_slope = weight * self.slope(shifted)
            mean += weight * self.mean(shifted)
            slope += weighted_slope
            # Stein's identity: E[ε g′(η + sε)] = s E[g″(η + sε)].
            scaled_second += node * weighted_slope
        curvature = np.divide(scaled_second, sd * slope, out=np.zeros_like(sd), where=slope != 0)
        return mean, slope, curvature

    @property
    def _kind(self) -> str:
        """The name of the statsmodels family that this one is, or was made from."""
        for base in type(self.distribution).__mro__:
            if base.__name__.lower() in _MEAN_RANGES:
                return base.__name__.lower()
        return self.name.removeprefix(_MODIFIED)

    @property
    def is_binomial(self) -> bool:
        return self._kind == "binomial"

    @property
    def mean_range(self) -> tuple[float, float]:
        """The least and the greatest mean that a response of this family can have."""
        return _MEAN_RANGES.get(self._kind, (-np.inf, np.inf))

    @property
    def has_pole(self) -> bool:
        """Whether the mean is infinite at a linear predictor of zero, as with the inverse link."""
        return bool(getattr(self.link, "power", 0) < 0)

    @property
    def is_restricted(self) -> bool:
        """Whether some linear predictors give no possible mean, unlike with the log or logit."""
        return self.has_pole or bool(self._is_outside(_PROBES).any())

    def _is_outside(self, predictor: FloatArray) -> BoolArray:
        low, high = self.mean_range
        mean = self.mean(predictor)
        is_inside = (low <= mean) & (mean <= high)
        if self.has_pole and low == 0:
            is_inside &= predictor > 0  # An even power is positive beyond the pole too.
        return np.asarray(~is_inside & ~np.isnan(predictor))

    def is_impossible(self, predictor: FloatArray) -> BoolArray:
        """Whether each linear predictor gives a mean outside `mean_range`, or no mean at all.

        statsmodels' variance functions take the absolute value of such a mean, or clip it. So the
        estimating equations have false solutions there, and a solver must be kept from them.
        """
        if not self.is_restricted:
            return np.zeros(np.shape(predictor), bool)
        return self._is_outside(predictor)

    def halve_steps(self, old: FloatArray, new: FloatArray, bounds: IntArray) -> FloatArray:
        """Step halving: go from `old` toward `new` linear predictors while the means are possible.

        Both are (row,), and `old` must be possible. Each run of rows between `bounds` belongs to
        one regression, whose rows all go the same share of the way.
        """
        for _ in range(_MAX_HALVINGS):
            too_far = np.logical_or.reduceat(self.is_impossible(new), bounds[:-1])
            if not too_far.any():
                break
            new = np.where(np.repeat(too_far, np.diff(bounds)), (old + new) / 2, new)
        return new

    def predictor_unit(self, largest: FloatArray | float) -> FloatArray:
        """The unit of a tolerance on the linear predictor, given its `largest` absolute value.

        It is 1 on a scale such as the log or logit. Under a power link the predictor has a unit
        that follows the response's, and all of its values may be far below 1.
        """
        if self.is_restricted or hasattr(self.link, "power"):
            return np.asarray(np.minimum(largest, 1.0))
        return np.ones_like(largest, dtype=float)

    @property
    def range_advice(self) -> str:
        """Sentences for a message on a link that can give an impossible mean; else nothing."""
        if not self.is_restricted:
            turns = getattr(self.link, "power", 1) != 1
            return (
                f"The {self.link_name} link turns at zero. The log link does not." if turns else ""
            )
        low, high = self.mean_range
        if high == 1:
            fault = "outside 0 to 1"
            remedy = "the logit link, or for risk ratios the Poisson family with the log link"
        else:
            fault = "that are negative or infinite" if low == 0 else "that are infinite"
            remedy = "the log link, sm.families.links.Log()"
        return f"The {self.link_name} link allows means {fault}. To rule them out, use {remedy}."

    def check_response(self, name: str, response: FloatArray) -> None:
        """Refuse a response outside the family's range."""
        low, high = self.mean_range
        outside = (response < low) | (response > high)
        needs = "0 or 1, or a proportion" if high == 1 else "zero or more"
        if self._kind in ("gamma", "inversegaussian"):
            outside = response <= 0
            needs = "positive"
        if outside.any():
            raise DataError(
                f"With the {self.name} family the response must be {needs}, but {name!r} is "
                f"not in {outside.sum():,} rows, where it takes values such as "
                f"{response[outside][0]:g}. Recode it, or choose another family."
                + (" For a score out of so many, give trials=." if high == 1 else "")
            )

    def to_json(self) -> dict[str, Any]:
        """What a result keeps of the family, which is enough to apply its link."""
        entry: dict[str, Any] = {"name": self.name, "link": self.link_name}
        kind = _link_class(self.link).__name__
        if kind in _LINK_PARAMETERS:
            entry["link_parameter"] = float(getattr(self.link, _LINK_PARAMETERS[kind]))
        return entry


def family_from_record(record: FamilyRecord) -> Family:
    """The family that a fit's record names, as far as prediction needs it."""
    if (record.name, record.link) == ("gaussian", "identity"):
        return Family()
    from statsmodels.genmod.families import links

    kind = {name.lower(): name for name in _LINKS}.get(record.link)
    if kind is None:
        raise EstimationError(
            f"The link {record.link!r} is not one of statsmodels', so a saved result cannot "
            "apply it. Predict from the result that `fit` returned."
        )
    arguments = [record.link_parameter] if kind in _LINK_PARAMETERS else []
    return Family(record.name, record.link, getattr(links, kind)(*arguments))


def resolve_family(family: object) -> Family:
    """The family that a name or a statsmodels family object stands for."""
    if isinstance(family, str) and family == "gaussian":
        return Family()
    from statsmodels.genmod import families

    chosen = family
    if isinstance(family, str) and family in _NAMED:
        chosen = getattr(families, _NAMED[family])()
    if not isinstance(chosen, families.Family):
        raise EstimationError(
            f"Unknown family {family!r}. Choose from {', '.join(map(repr, _NAMED))}, or give a "
            "statsmodels family object such as `sm.families.Gamma(sm.families.links.Log())`."
        )
    chosen = _snapshot(chosen)
    name = _family_name(chosen)
    link_name = _link_name(chosen.link)
    if (name, link_name) == ("gaussian", "identity"):
        return Family()
    return Family(name, link_name, chosen.link, chosen)


def _family_name(family: Any) -> str:
    """The family's name. A changed one must not pass for the original, in a summary or a file."""
    from statsmodels.genmod import families

    name = type(family).__name__
    if hasattr(families, name) and not _is_stock_family(family):
        return _MODIFIED + name.lower()
    return name.lower()


def _link_name(link: Any) -> str:
    """The link's name, marked if the link is the user's own or was changed."""
    kind = _link_class(link).__name__
    if not type(link).__module__.startswith("statsmodels"):
        return f"own {kind}"
    if kind in _LINKS and not _is_stock_link(link):
        return _MODIFIED + kind.lower()
    return kind.lower()


def _snapshot(given: Any) -> Any:
    """A copy that neither earlier fits by statsmodels nor later changes can affect."""
    from statsmodels.genmod import families

    family = copy(given)
    family._link = copy(given.link)
    family.variance = copy(given.variance)
    if isinstance(family, families.Binomial):
        family.n = 1  # a fit to successes and failures leaves its numbers of trials here
    name = type(family).__name__
    try:
        usable = all(np.shape(family.variance(np.full(n, 0.5))) in ((), (n,)) for n in (2, 3))
        usable = usable and bool(np.all(family.variance(np.full(2, 0.5)) > 0))
    except (TypeError, ValueError):
        usable = False
    if not usable:
        raise EstimationError(
            f"The variance of this {name} family must be a positive function of the mean alone, "
            f"such as `sm.families.varfuncs.mu_squared`, not {given.variance!r}."
        )
    for parameter, twin in _FAMILY_PARAMETERS.items():
        stated = getattr(family, parameter, None)
        used = getattr(family.variance, twin, None)
        if stated is not None and used is not None and stated != used:
            raise EstimationError(
                f"This {name} family has {parameter}={stated}, but its variance function has "
                f"{used}: one was changed after the family was made. Make a new one, as in "
                f"`sm.families.{name}({parameter}={stated})`."
            )
    return family


def _link_class(link: Any) -> type:
    """The link's class, or the one that statsmodels' lower-case alias stands for."""
    kind = type(link)
    is_alias = kind.__module__.startswith("statsmodels") and kind.__name__.islower()
    return kind.__mro__[1] if is_alias else kind


def _state(function: Any) -> dict[str, Any]:
    """The attributes of a link or a variance. SciPy's distributions compare only by their type."""
    attributes = vars(function).items()
    return {k: type(v) if k == "dbn" else v for k, v in attributes if k != "__doc__"}


def _is_stock_link(link: Any) -> bool:
    """Whether statsmodels makes this link from its name and parameter alone."""
    from statsmodels.genmod.families import links

    kind = _link_class(link)
    name = kind.__name__
    if kind is not getattr(links, name, None):
        return False
    stock = kind(getattr(link, _LINK_PARAMETERS[name])) if name in _LINK_PARAMETERS else kind()
    return _state(link) == _state(stock)


def _parameters(family: Any) -> dict[str, float]:
    """A statsmodels family's own parameters, such as the negative binomial's alpha."""
    return {
        name: float(getattr(family, name)) for name in _FAMILY_PARAMETERS if name in vars(family)
    }


def _is_stock_family(family: Any) -> bool:
    """Whether statsmodels makes this family, but for its link, from its name and parameters."""
    from statsmodels.genmod import families

    kind = type(family)
    if kind is families.Family or kind is not getattr(families, kind.__name__, None):
        return False
    stock = kind(**_parameters(family))
    power = _VARIANCE_POWERS.get(kind.__name__)
    variance = stock.variance if power is None else families.varfuncs.Power(power)
    added = vars(family).keys() - vars(stock)
    has_replaced_method = any(callable(getattr(kind, name, None)) for name in added)
    return (
        not has_replaced_method
        and type(family.variance) is type(variance)
        and _state(family.variance) == _state(variance)
    )


def family_source(family: Family) -> str:
    """Python source for the `family` argument, or `UNWRITTEN_FAMILY` if none would give it."""
    link = family.link
    distribution = family.distribution
    if not (_is_stock_family(distribution) and _is_stock_link(link)):
        return UNWRITTEN_FAMILY
    if (family.name, family.link_name) in (("binomial", "logit"), ("poisson", "log")):
        return repr(family.name)
    parameter = family.to_json().get("link_parameter", "")
    arguments = [
        f"sm.families.links.{_link_class(link).__name__}({parameter})",
        *(f"{name}={value!r}" for name, value in _parameters(distribution).items()),
    ]
    if not isinstance(link, tuple(distribution.links)):
        arguments.append("check_link=False")
    return f"sm.families.{type(distribution).__name__}({', '.join(arguments)})"
