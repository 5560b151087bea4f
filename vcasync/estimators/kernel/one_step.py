"""The one-step estimator: every term at once, on kernel-weighted pairs of visits."""

from vcasync.core.design import Design
from vcasync.core.record import FitRecord
from vcasync.estimators.fit import Fit
from vcasync.estimators.kernel.backend import KERNEL_WEIGHTS, KernelBackend
from vcasync.estimators.kernel.bandwidth import KernelOptions
from vcasync.estimators.kernel.estimator import smooth
from vcasync.estimators.kernel.regression import standard_regression
from vcasync.estimators.protocol import PAPER


class OneStep(KernelBackend):
    description = "one-step kernel weighting"

    def estimate(self, design: Design, options: KernelOptions) -> Fit:
        return smooth(design, standard_regression(design), options)

    def pairing(self, record: FitRecord) -> str:
        if not record.is_asynchronous:
            return "Every covariate was known at the response's visits, so no pairing was needed."
        pairs = "each response is paired with every asynchronous measurement of the same subject"
        if not record.has_curves:
            return (
                f"We used the kernel weighting of {KERNEL_WEIGHTS}: {pairs}, and a pair is "
                "weighted by a kernel in the time between them."
            )
        estimator = f"the one-step estimator of {PAPER}"
        if not record.is_linear:
            estimator = f"an extension of {estimator}, following {KERNEL_WEIGHTS}"
        return (
            f"We used {estimator}: {pairs}, and a pair is weighted by a kernel in the distance of "
            "each of its times from the time of estimation."
        )

    def citations(self, record: FitRecord) -> list[str]:
        if not record.is_asynchronous:
            return []
        if not record.has_curves:
            return [KERNEL_WEIGHTS]
        return [PAPER] if record.is_linear else [PAPER, KERNEL_WEIGHTS]
