"""Kernels, and the widths that they are used at."""

from dataclasses import dataclass, field, replace

import numpy as np

from vcasync.support.arrays import FloatArray

# A visit exactly one bandwidth away is in or out by the kernel's rule, whatever rounding does.
_EDGE = 1e-9


@dataclass(frozen=True)
class Kernel:
    """A weight function, up to a constant factor, that is zero for lags beyond `radius`."""

    radius: float
    polynomial: tuple[float, ...] | None  # coefficients of 1, |u|, u²; None for the Gaussian

    def __call__(self, lag: FloatArray) -> FloatArray:
        """The weights of lags that are within the radius, in bandwidths."""
        if self.polynomial is None:
            return np.exp(-0.5 * lag * lag)
        constant, linear, square = self.polynomial
        weight = lag * lag
        weight *= square
        weight += constant
        if linear:
            weight += linear * np.abs(lag)
        return weight


KERNELS = {
    "epanechnikov": Kernel(1 - _EDGE, (1.0, 0.0, -1.0)),
    "uniform": Kernel(1 + _EDGE, (1.0, 0.0, 0.0)),
    "gaussian": Kernel(8.0, None),  # the weight there is 1e-14
    "triangular": Kernel(1 - _EDGE, (1.0, -1.0, 0.0)),
}


@dataclass(frozen=True)
class Smoother:
    """A kernel, a polynomial degree, and a bandwidth for each clock that may change in time."""

    kernel: Kernel
    degree: int
    widths: FloatArray  # (clock, knot)
    knots: FloatArray = field(default_factory=lambda: np.zeros(1))  # the times of the widths

    def widths_at(self, times: FloatArray) -> FloatArray:
        """The bandwidths at `times`, interpolated between the knots: (clock, time)."""
        if len(self.knots) == 1:
            return np.broadcast_to(self.widths, (len(self.widths), len(times)))
        return np.array([np.interp(times, self.knots, width) for width in self.widths])

    def scaled(self, factor: float) -> "Smoother":
        """The smoother with every bandwidth multiplied by `factor`."""
        return replace(self, widths=self.widths * factor)
