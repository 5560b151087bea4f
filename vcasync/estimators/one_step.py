"""The one-step estimator: every term at once, on kernel-weighted pairs of visits."""

from vcasync.estimators.procedure import fit_step
from vcasync.estimators.protocol import Fit, Options
from vcasync.estimators.step import standard_step
from vcasync.smoothing.design import Design


class OneStep:
    description = "one-step kernel weighting"
    degree = 1
    every_clock = True
    assumes_independence = False

    def fit(self, design: Design, options: Options) -> Fit:
        return fit_step(design, standard_step(design), options)
