"""One estimated curve, with all that bands and tests need to know of it."""

from dataclasses import dataclass

import numpy as np

from vcasync.support.arrays import BoolArray, FloatArray


@dataclass(frozen=True)
class Curve:
    """A curve on a grid. Times where the fit is not identified hold NaN."""

    time: FloatArray  # (time,) increasing
    estimate: FloatArray  # (time,)
    se: FloatArray  # (time,)
    df: FloatArray  # (time,) infinite for normal quantiles
    draws: FloatArray  # (draw, time) of the estimation error, centred at zero

    @property
    def identified(self) -> BoolArray:
        """The times that have an estimate and an error."""
        return np.isfinite(self.estimate) & np.isfinite(self.se)

    def informative(self) -> "Curve":
        """The curve at the times that can be studentized.

        That leaves out NaN, and errors of zero up to rounding, as a contrast has where its
        weights vanish.
        """
        keep = self.identified
        if keep.any():
            keep &= self.se > 1e-8 * np.median(self.se[keep])
        if keep.all():
            return self
        return Curve(
            self.time[keep], self.estimate[keep], self.se[keep], self.df[keep], self.draws[:, keep]
        )
