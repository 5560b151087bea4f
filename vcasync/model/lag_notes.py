"""What a fit says of its lags, whatever its method."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from vcasync.core.design import Design
from vcasync.core.lag import NO_LAG
from vcasync.inference.influence import Products
from vcasync.support.wording import quoted

_MOST_INFLATION = 10.0  # of a variance; for two lags, a correlation of 0.95


def lag_notes(design: Design) -> Iterator[str]:
    """How many responses look back before the first measurements, or ahead past the last."""
    visits = design.clocks[0]
    for clock in (clock for clock in design.clocks if clock.lag != NO_LAG):
        directions = [(1, clock.lag.far, "back", "before", "first")] * (clock.lag.far > 0)
        directions += [(-1, clock.lag.near, "ahead", "past", "last")] * (clock.lag.near < 0)
        for sign, lag, way, beyond, which in directions:
            first = np.full(design.n_subjects, np.inf)
            np.minimum.at(first, clock.subject, sign * clock.time)
            slack = 1e-12 * (np.abs(clock.time).max() + abs(lag))
            looked_at = sign * (visits.time - lag) + slack
            own, every = looked_at < first[visits.subject], looked_at < first.min()
            yield (
                f"At {clock.lag.words}, {own.sum():,} of {len(own):,} responses ({own.mean():.0%}) "
                f"look {way} {beyond} the subject's {which} measurement in table {clock.name!r}, "
                f"and {every.sum():,} ({every.mean():.0%}) {beyond} the {which} of any subject."
            )


def close_lags(
    design: Design, lagged: Sequence[Mapping[str, Any]], covariance: Products
) -> Iterator[str]:
    """A warning for each column whose lags inflate one another's variances past the usual limit."""
    names = [*design.curve_names, *design.constant_names]
    by_time = covariance.by_time if design.varying.any() else covariance.constants[None]
    for entry in (entry for entry in lagged if len(entry["columns"]) > 1):
        own = [names.index(name) for name in entry["columns"]]
        blocks = by_time[:, own][:, :, own]
        blocks = blocks[(np.einsum("tjj->tj", blocks) > 0).all(axis=1)]
        if not len(blocks):
            continue
        se = np.sqrt(np.einsum("tjj->tj", blocks))
        values, vectors = np.linalg.eigh(blocks / se[:, None] / se[:, :, None])
        inflation = np.median((vectors**2 / values.clip(1e-12)[:, None]).sum(axis=2), axis=0)
        if inflation.max() > _MOST_INFLATION:
            # A lag is never too close on its own, so its partner is named too.
            limit = min(_MOST_INFLATION, np.sort(inflation)[-2])
            close = [
                name for name, v in zip(entry["columns"], inflation, strict=True) if v >= limit
            ]
            yield (
                f"The lags of {quoted(close)} are too close for these data to tell apart: their "
                f"standard errors are up to {inflation.max() ** 0.5:,.1f} times what each would be "
                "with the others known. Use lags further apart or one window, or read their sum "
                "from contrast()."
            )
