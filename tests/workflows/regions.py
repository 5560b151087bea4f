import numpy as np

import vcasync as vc


def with_null_columns(names, n=200, seed=0):
    """The paper's cohort, with noise beside its real covariate z."""
    rng = np.random.default_rng(seed)
    data = vc.simulate(n, seed=rng)
    scans = data.asynchronous["asynchronous"]
    for name in names:
        scans[name] = rng.normal(size=len(scans))
    return vc.LongitudinalData(data.sync, scans)
