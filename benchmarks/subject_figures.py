"""``python -m benchmarks.subject_figures`` draws the figures of docs/subjects.md."""

import numpy as np

import vcasync as vc
from benchmarks.events import cohort
from benchmarks.record import DOCS
from vcasync.data.container import as_synthetic

if __name__ == "__main__":
    res = vc.fit("y ~ tv(x) + async(z)", vc.simulate(400, seed=1))
    res.plot_trajectories("z").savefig(DOCS / "images" / "trajectories.png", dpi=90)
    tables = vc.LongitudinalData(None, *cohort(np.random.default_rng(1)))
    data = as_synthetic(tables, "A synthetic cohort, followed until an event.")
    hazard = vc.fit("Surv(end, event) ~ x + async(z)", data)
    hazard.plot_risk(data, at=0.5, horizon=0.4).savefig(DOCS / "images" / "risk.png", dpi=90)
