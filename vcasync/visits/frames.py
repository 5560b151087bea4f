"""The weight models and the check of visits, as the frames that a user gets."""

import math
from collections.abc import Sequence
from dataclasses import asdict, fields

import pandas as pd

from vcasync.core.record import VisitCheck, VisitEffect, WeightSource
from vcasync.visits.check import QUESTIONS


def weight_models(sources: Sequence[WeightSource]) -> pd.DataFrame:
    """The coefficients of the Cox models behind the visit weights, with two-sided z-tests."""
    rows = []
    for source in sources:
        for term, estimate, se in zip(source.terms, source.estimate, source.se, strict=True):
            pvalue = math.erfc(abs(estimate) / se / 2**0.5) if se else None
            rows.append((source.kind, term, estimate, se, pvalue))
    frame = pd.DataFrame(rows, columns=["model", "term", "estimate", "se", "pvalue"])
    return frame.set_index(["model", "term"]).astype(float)


def check_frame(check: VisitCheck | None) -> pd.DataFrame:
    """A row for each question on the visits, which is NaN if the data could not answer it."""
    effects = {} if check is None else check.effects
    rows = [asdict(effects[question]) if question in effects else {} for question in QUESTIONS]
    columns = [field.name for field in fields(VisitEffect)]
    return pd.DataFrame(rows, pd.Index(QUESTIONS, name="outcome"), columns, dtype=float)
