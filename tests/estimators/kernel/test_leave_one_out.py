"""Default errors against refitting without each subject in turn."""

import numpy as np
import pytest

import vcasync as vc
from vcasync.estimators.fit import Options
from vcasync.estimators.kernel.bandwidth import KernelOptions
from vcasync.estimators.registry import BACKENDS

GRID = np.array([0.1, 0.3, 0.5, 0.7, 0.9])


@pytest.mark.parametrize("method", ["one-step", "two-step-centering", "two-step-vcm"])
def test_errors_are_within_a_tenth_of_brute_force(method, reference_frames):
    formula = "y ~ tv(x1) + x2 + tv(async(z1)) + async(z2)"
    model = vc.VaryingCoefficientModel(formula, vc.LongitudinalData(*reference_frames))
    res = model.fit(method, bandwidth=0.15, grid=GRID, n_boot=1, check_dependence=False)

    design = model._frame.design
    options = KernelOptions.of(Options(grid=GRID, jackknife=False), res.bandwidth)
    squares = 0
    for subject in range(design.n_subjects):
        rest = design.take(design.clocks[0].subject != subject)
        refit = BACKENDS[method].estimate(rest, options)
        change = np.append(
            refit.curves - res.curves.estimate.to_numpy(), refit.constants - res.params
        )
        squares += change**2
    np.testing.assert_allclose(np.append(res.curves.se, res.bse), np.sqrt(squares), rtol=0.1)
