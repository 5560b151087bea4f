"""Every estimator, under the name that users give as `method`."""

from vcasync.estimators.kernel import backward, calibrated, one_step, two_step
from vcasync.estimators.protocol import Backend
from vcasync.estimators.spline.backend import Spline

BACKENDS: dict[str, Backend] = {
    "spline": Spline(),
    "one-step": one_step.OneStep(),
    "two-step-centering": two_step.CENTERING,
    "two-step-vcm": two_step.VARYING_INTERCEPT,
    "calibrated": calibrated.Calibrated(),
    "last-value": backward.LAST,
    "weighted-last-value": backward.WEIGHTED_LAST,
    "half-kernel": backward.HALF_KERNEL,
}
