import numpy as np

import vcasync as vc
from vcasync.estimators.kernel.dense import fit_dense
from vcasync.estimators.kernel.kernels import KERNELS, Smoother
from vcasync.estimators.kernel.orthogonal import orthogonalize
from vcasync.inference.units import SUBJECTS


def test_the_shortcut_declines_a_window_that_rests_on_one_subject():
    sync = vc.simulate(1500, seed=3).sync
    sync["rare"] = sync.x.where((sync.time < 0.5) | (sync.id == 7), 0.0)
    design = vc.VaryingCoefficientModel("y ~ tv(rare)", vc.LongitudinalData(sync))._frame.design
    smoother = Smoother(KERNELS["uniform"], 0, np.array([[0.25]]))
    found = fit_dense(
        orthogonalize(design, linear=True), smoother, np.array([0.25, 0.76]), SUBJECTS
    )
    assert (sync.rare[sync.time > 0.51] != 0).any()
    assert found.settled.tolist() == [True, False]
    assert found.curves.shape == (2, 1, 1)


def test_two_steps_carry_the_same_influence_with_and_without_the_shortcut(monkeypatch):
    data = vc.simulate(2000, seed=3)
    sync = data.sync.assign(x=lambda f: f.x + 5, g=lambda f: np.cos(f.id))
    data = vc.LongitudinalData(sync, data.asynchronous)
    model = vc.VaryingCoefficientModel("y ~ tv(x) + g + async(z)", data)
    options = {"bandwidth": 0.13, "grid": [0.1, 0.5], "n_boot": 1, "check_dependence": False}
    quick = model.fit("two-step-centering", **options)
    monkeypatch.setattr("vcasync.estimators.kernel.dense._ROWS", 10**9)
    slow = model.fit("two-step-centering", **options)
    assert not np.array_equal(quick.curves.se, slow.curves.se)
    np.testing.assert_allclose(quick.curves.estimate, slow.curves.estimate, rtol=1e-9)
    np.testing.assert_allclose(quick.curves.se, slow.curves.se, rtol=0.01)
    np.testing.assert_allclose(quick.bse, slow.bse, rtol=0.01)
