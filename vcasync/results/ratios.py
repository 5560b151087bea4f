"""Coefficients as odds ratios and rate ratios."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from vcasync.errors import VcasyncError
from vcasync.support.arrays import FloatArray


def ratio_base(family: Mapping[str, Any]) -> str:
    """What an exponentiated coefficient is a ratio of: "odds", "rate", "risk", ..."""
    link = family["link"]
    if link == "log":
        return {"poisson": "rate", "binomial": "risk"}.get(family["name"], "mean")
    if link in ("logit", "cloglog"):
        return "odds" if link == "logit" else "hazard"
    raise VcasyncError(
        f"exponentiate=True has no meaning with the {link} link: exponentiated coefficients are "
        "ratios only with the logit, log and cloglog links. Leave it out."
    )


def on_scale(values: FloatArray, family: Mapping[str, Any], exponentiate: bool) -> FloatArray:
    """A copy of `values`, exponentiated if that is asked for and has a meaning."""
    if not exponentiate:
        return values.copy()
    ratio_base(family)
    with np.errstate(over="ignore"):
        return np.exp(values)
