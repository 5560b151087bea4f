"""The weight models and the check of visits, from their JSON to frames."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from vcasync.visits.check import QUESTIONS


def weight_models(sources: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """The coefficients of those sources of visit weights that are Cox models."""
    rows = [
        (source["kind"], term, estimate, se, math.erfc(abs(estimate) / se / 2**0.5) if se else None)
        for source in sources
        if source["kind"] != "column"
        for term, estimate, se in zip(
            source["terms"], source["estimate"], source["se"], strict=True
        )
    ]
    frame = pd.DataFrame(rows, columns=["model", "term", "estimate", "se", "pvalue"])
    return frame.set_index(["model", "term"]).astype(float)


def check_frame(found: Mapping[str, Any]) -> pd.DataFrame:
    """A row for each question, which is NaN if the data could not answer it."""
    columns = ["estimate", "se", "pvalue", "adjusted_pvalue"]
    rows = [found.get(question, {}) for question in QUESTIONS]
    return pd.DataFrame(rows, pd.Index(QUESTIONS, name="outcome"), columns, dtype=float)
