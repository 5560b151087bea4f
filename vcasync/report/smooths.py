"""What a summary and a report say of ``s()`` terms."""

import numpy as np

from vcasync.document.blocks import Table
from vcasync.estimates import effects
from vcasync.estimates.fitted import Fitted
from vcasync.estimates.labels import Labels
from vcasync.support.wording import MISSING, pvalue


def smooths_table(fit: Fitted, labels: Labels) -> Table:
    """A row for each s() term, with its effective degrees of freedom and its tests."""
    rows = []
    for smooth in fit.record.smooths:
        edf = f"{smooth.edf:.1f} (fixed)" if smooth.fixed else f"{smooth.edf:.1f}"
        row = [labels(smooth.label), edf]
        for shape in ("zero", "linear"):
            _, p = effects.smooth_test(fit, smooth.label, shape)
            row.append(MISSING if np.isnan(p) else pvalue(p, fit.n_draws))
        rows.append(row)
    note = (
        "A straight line has an effective df of 1 here, since the intercept takes its level, and a "
        "curve with more bends has more. Each p "
        "tests the hypothesis in its heading. A small p is evidence against that shape. "
        "effect() gives each curve in numbers, and plot_effect() draws it."
    )
    note = f"{note} {fit.few_events_caution(fit.names.smooths)}".strip()
    header = ["", "effective df", "p, no effect", "p, straight line"]
    return Table(header, rows, "Smooth effects of covariates", note)
