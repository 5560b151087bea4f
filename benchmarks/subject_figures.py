"""``python -m benchmarks.subject_figures`` draws the figures of docs/subjects.md."""

import vcasync as vc
from benchmarks.record import DOCS

if __name__ == "__main__":
    res = vc.fit("y ~ tv(x) + async(z)", vc.simulate(400, seed=1))
    res.plot_trajectories("z").savefig(DOCS / "images" / "trajectories.png", dpi=90)
    liver = vc.datasets.pbc()
    hazard = vc.fit("Surv(years, status == 2) ~ age + async(np.log(bili))", liver)
    hazard.plot_risk(liver, at=2, horizon=3).savefig(DOCS / "images" / "risk.png", dpi=90)
