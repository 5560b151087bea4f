import numpy as np

import vcasync as vc
from vcasync.smoothing.basis import condition
from vcasync.smoothing.crowded import crowded_levels
from vcasync.smoothing.kernels import KERNELS, Smoother


def test_the_shortcut_declines_a_window_that_rests_on_one_subject():
    sync = vc.simulate(1500, seed=3).sync
    sync["rare"] = sync.x.where((sync.time < 0.5) | (sync.id == 7), 0.0)
    design = vc.VaryingCoefficientModel("y ~ tv(rare)", vc.LongitudinalData(sync))._frame.design
    smoother = Smoother(KERNELS["uniform"], 0, np.array([[0.25]]))
    settled, levels = crowded_levels(
        condition(design, linear=True), smoother, np.array([0.25, 0.76])
    )
    assert (sync.rare[sync.time > 0.51] != 0).any()
    assert settled.tolist() == [True, False]
    assert levels.shape == (2, 1, 1)
