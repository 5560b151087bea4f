"""One estimated curve, with all that bands and tests need to know of it."""

from dataclasses import dataclass, field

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
    # Whether the errors come from clusters, so that bands and tests allow for how few they are.
    by_cluster: bool = field(default=False, kw_only=True)

    @property
    def identified(self) -> BoolArray:
        """The times that have an estimate and an error."""
        return np.isfinite(self.estimate) & np.isfinite(self.se)

    def with_positive_errors(self) -> "Curve":
        """The curve where it is identified, with a tiny error in place of none.

        A constant or a line fitted by weighted least squares then goes through the times that
        are known exactly.
        """
        used = self.informative()
        if used is self or not len(used.se):
            return used
        known = self.identified
        se = np.maximum(self.se[known], 1e-6 * used.se.min())
        df = np.where(np.isnan(self.df[known]), np.inf, self.df[known])
        return Curve(
            self.time[known],
            self.estimate[known],
            se,
            df,
            self.draws[:, known],
            by_cluster=self.by_cluster,
        )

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
            self.time[keep],
            self.estimate[keep],
            self.se[keep],
            self.df[keep],
            self.draws[:, keep],
            by_cluster=self.by_cluster,
        )
