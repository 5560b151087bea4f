"""The paper's Figure 2."""

from __future__ import annotations

from typing import TYPE_CHECKING

from vcasync.model.model import VaryingCoefficientModel
from vcasync.plotting.bands import band_label
from vcasync.plotting.curve import Band, Panel
from vcasync.plotting.study import plot_against_truth
from vcasync.studies.paper.study import FORMULA, GRID, paper_options
from vcasync.studies.simulate import simulate, true_curves

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CAPTION = (
    "Figure 2: one synthetic data set of setting i at each size, with h = h1 = h2 = n^-0.5 and "
    "the paper's errors and bands."
)


def figure_2(seed: int = 0) -> Figure:
    """Both curves by the one-step and the centering method, at n = 400 and 900."""
    panels = []
    truths = []
    for n in (400, 900):
        model = VaryingCoefficientModel(FORMULA, simulate(n, seed=seed))
        fits = {
            "two-step": model.fit(
                **paper_options(n, "two-step-centering", "-0.5", "-0.5", bands=True)
            ),
            "one-step": model.fit(**paper_options(n, "one-step", "", "-0.5", bands=True)),
        }
        for term, symbol in {"x": "β(t)", "z": "γ(t)"}.items():
            for name, results in fits.items():
                bands = {}
                for kind in ("flat", "pointwise"):
                    limits = results.bands(kind=kind).sel(term=term)
                    values = (limits[side].values for side in ("estimate", "lower", "upper"))
                    segment = limits["segment"].values
                    bands[band_label(0.05, kind)] = Band(GRID, segment, *values)
                panels.append(Panel(f"{name}, n = {n}", symbol, bands))
                truths.append(true_curves()[term](GRID))
    return plot_against_truth(panels, truths, columns=4)
