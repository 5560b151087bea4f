"""Repeating a fit without some subjects, so that cross-validation can predict them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from vcasync.data.container import LongitudinalData, from_tables, tables_of
from vcasync.estimators.fit import Options
from vcasync.estimators.protocol import Arguments
from vcasync.estimators.registry import BACKENDS
from vcasync.formula import ModelFrame
from vcasync.inference.variance import uncertainty
from vcasync.results.storage.arrays import fit_arrays
from vcasync.support.arrays import BoolArray
from vcasync.visits.sources import VisitWeights


@dataclass(frozen=True, eq=False)
class Refit:
    """All that a fit was given. What it learnt from responses is learnt anew on each call.

    The columns keep the coding of the whole cohort, so that the coefficients keep their meaning.
    """

    method: str
    formula: str
    data: LongitudinalData
    frame: ModelFrame
    visit_weights: VisitWeights | None
    options: Options
    arguments: Arguments

    def __call__(self, held_out: pd.Index, context: Mapping[str, Any]) -> xr.Dataset:
        """The arrays of the fit without the subjects of these ids."""
        design = self.frame.design
        weights = self.visit_weights
        tables = tables_of(self.data if weights is None else weights.data)
        kept = ~tables.ids.isin(held_out)
        if weights is not None:
            design = self._weights_of(kept, weights, context).weigh(design, self.frame)
        in_design = np.empty(design.n_subjects, bool)
        in_design[design.clocks[0].subject] = kept[self.frame.subjects_in(tables)]
        design = design.of_subjects(in_design)
        options = replace(self.options, n_boot=1, units=self.options.units.restricted(in_design))
        fit = BACKENDS[self.method].fit(design, options, self.arguments)
        return fit_arrays(design, fit, uncertainty(fit, options))

    def _weights_of(
        self, kept: BoolArray, whole: VisitWeights, context: Mapping[str, Any]
    ) -> VisitWeights:
        """The `whole` cohort's weights, with their models fitted to the `kept` subjects alone.

        The other subjects' rows get the mean weight, which only holds their place until they are
        dropped from the design.
        """
        data = from_tables(tables_of(self.data).of_subjects(kept))
        own = VisitWeights.fit(whole.given, data, self.formula, lambda _: context)
        by_row = pd.Series(own.weights, tables_of(own.data).sync.source_row)
        weights = by_row.reindex(tables_of(whole.data).sync.source_row, fill_value=by_row.mean())
        return replace(whole, weights=np.asarray(weights, float))
