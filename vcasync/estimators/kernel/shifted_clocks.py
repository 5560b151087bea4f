"""Lags for the methods that pair visits: each shifts a clock."""

from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import combinations

import numpy as np

from vcasync.core.design import Design
from vcasync.errors import EstimationError
from vcasync.estimators.fit import Fit
from vcasync.support.wording import number, quoted


def paired_at_lags(design: Design) -> Design:
    """The design with its clocks shifted. A window or a summary has no one time to shift to."""
    for clock in design.clocks:
        if clock.lag.is_summary:
            raise EstimationError(
                f"{clock.lag.name(clock.labels[0])} needs the covariate's path between its "
                'readings, which pairs of visits cannot give. Fit it with method="spline" or '
                '"calibrated".'
            )
        if clock.lag.is_window:
            raise EstimationError(
                f"{clock.lag.name(clock.labels[0])} is a mean over a window, which pairs of visits "
                'cannot give. Fit it with method="spline" or "calibrated", or use a single lag.'
            )
    return design.shifted()


def leaking_lags(design: Design) -> Iterator[str]:
    """A note for a fit on pairs of visits in which a column stands at several lags."""
    counts = Counter((clock.name, label) for clock in design.clocks[1:] for label in clock.labels)
    repeated = [label for (_, label), count in counts.items() if count > 1]
    if repeated:
        yield (
            f"Pairing visits does not allow for measurement error in {quoted(repeated)}, nor for "
            "its change between the paired visits. Both move part of one lag's effect to the "
            'others, so a lag with no effect can look significant. Compare with method="spline".'
        )


def overlapping_lags(design: Design, fit: Fit) -> Iterator[str]:
    """A warning for each column with two lags that lie within one bandwidth."""
    widths = fit.pairing_width
    if widths is None:
        return
    warned_of: set[str] = set()
    for a, b in combinations(design.clocks[1:], 2):
        shared = (set(a.labels) & set(b.labels)) - warned_of
        if a.name != b.name or not shared:
            continue
        width = float(np.nanmedian(widths[a.name] if isinstance(widths, Mapping) else widths))
        if abs(a.lag.near - b.lag.near) < width:
            warned_of |= shared
            yield (
                f"For {min(shared)!r}, {a.lag.words} and {b.lag.words} are too close for a "
                f"bandwidth of {number(width)} to tell apart, so each estimate holds some of "
                'the other. Use lags further apart, a narrower bandwidth, or method="spline".'
            )
