"""The dependence check, with weights that differ within a subject."""

from dataclasses import replace

import numpy as np
import pandas as pd

import vcasync as vc
from vcasync.estimators.fit import Options
from vcasync.estimators.kernel.bandwidth import KernelOptions
from vcasync.estimators.kernel.dependence import dependence_table


def test_a_subjects_measurements_take_the_mean_weight_of_their_responses(reference_frames):
    data = vc.LongitudinalData(*reference_frames)
    design = vc.VaryingCoefficientModel("y ~ x1 + async(z1)", data)._frame.design
    weights = pd.Series(np.random.default_rng(0).exponential(size=len(design.response)))
    means = weights.groupby(design.clocks[0].subject).transform("mean")
    options = KernelOptions.of(Options(), 0.2)
    by_row, by_subject = (
        dependence_table(replace(design, weights=w.to_numpy()), [], options, varying=True)[1]
        for w in (weights, means)
    )
    np.testing.assert_allclose(by_row, by_subject)
