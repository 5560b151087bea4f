"""Response families, on statsmodels' links and variance functions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from vcasync.errors import DataError, EstimationError
from vcasync.support.arrays import FloatArray

_NAMED = {"gaussian": "Gaussian", "binomial": "Binomial", "poisson": "Poisson"}
_LINK_PARAMETERS = {"Power": "power", "NegativeBinomial": "alpha"}
_LINKS = (
    *("Identity", "Log", "LogC", "Logit", "Probit", "Cauchy", "CLogLog", "LogLog"),
    *("InversePower", "InverseSquared", "Sqrt", *_LINK_PARAMETERS),
)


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

    @property
    def is_linear(self) -> bool:
        return self.link is None

    def mean(self, predictor: FloatArray) -> FloatArray:
        with np.errstate(all="ignore"):
            return predictor if self.is_linear else np.asarray(self.link.inverse(predictor))

    def slope(self, predictor: FloatArray) -> FloatArray:
        if self.is_linear:
            return np.ones_like(predictor)
        with np.errstate(all="ignore"):
            return np.asarray(self.link.inverse_deriv(predictor))

    def variance(self, mean: FloatArray) -> FloatArray:
        return np.asarray(self.distribution.variance(mean))

    def start(self, response: FloatArray) -> FloatArray:
        """A linear predictor to start from."""
        return np.array(self.link(self.distribution.starting_mu(response)), dtype=float)

    def working(self, response: FloatArray, predictor: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The weight g′²/v and the score (g′/v)(y − g)."""
        mean, slope = self.mean(predictor), self.slope(predictor)
        ratio = slope / self.variance(mean)
        return ratio * slope, ratio * (response - mean)

    def deviance(self, response: FloatArray, predictor: FloatArray) -> FloatArray:
        with np.errstate(all="ignore"):
            return np.asarray(self.distribution.resid_dev(response, self.mean(predictor)) ** 2)

    def check_response(self, name: str, response: FloatArray) -> None:
        """Refuse a response outside the family's range."""
        if self.name == "binomial":
            outside, needs = (response < 0) | (response > 1), "0 or 1, or a proportion"
        elif self.name in ("poisson", "negativebinomial", "tweedie"):
            outside, needs = response < 0, "zero or more"
        elif self.name in ("gamma", "inversegaussian"):
            outside, needs = response <= 0, "positive"
        else:
            return
        if outside.any():
            raise DataError(
                f"With the {self.name} family the response must be {needs}, but {name!r} is "
                f"not in {outside.sum():,} rows, where it takes values such as "
                f"{response[outside][0]:g}. Recode it, or choose another family."
            )

    def to_json(self) -> dict[str, Any]:
        entry: dict[str, Any] = {"name": self.name, "link": self.link_name}
        if (kind := type(self.link).__name__) in _LINK_PARAMETERS:
            entry["link_parameter"] = float(getattr(self.link, _LINK_PARAMETERS[kind]))
        return entry


def family_from_json(entry: Mapping[str, Any]) -> Family:
    """The family that `Family.to_json` described, as far as prediction needs it."""
    if (entry["name"], entry["link"]) == ("gaussian", "identity"):
        return Family()
    from statsmodels.genmod.families import links

    kind = {name.lower(): name for name in _LINKS}.get(entry["link"])
    if kind is None:
        raise EstimationError(
            f"The link {entry['link']!r} is not one of statsmodels', so a saved result cannot "
            "apply it. Predict from the result that `fit` returned."
        )
    arguments = [float(entry["link_parameter"])] if kind in _LINK_PARAMETERS else []
    return Family(entry["name"], entry["link"], getattr(links, kind)(*arguments))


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
    link = type(chosen.link)
    own = link.__module__.startswith("statsmodels")
    names = type(chosen).__name__.lower(), link.__name__.lower() if own else f"own {link.__name__}"
    return Family() if names == ("gaussian", "identity") else Family(*names, chosen.link, chosen)


def family_source(family: Family) -> str:
    """Python source for the `family` argument."""
    if (family.name, family.link_name) in (("binomial", "logit"), ("poisson", "log")):
        return repr(family.name)
    parameter = family.to_json().get("link_parameter", "")
    arguments = [
        f"sm.families.links.{type(family.link).__name__}({parameter})",
        *(
            f"{name}={float(getattr(family.distribution, name))!r}"
            for name in ("alpha", "var_power")
            if hasattr(family.distribution, name)
        ),
    ]
    return f"sm.families.{type(family.distribution).__name__}({', '.join(arguments)})"
