"""What a fit records of its clusters, and when they are too few or too unequal."""

from collections.abc import Iterator

import numpy as np

from vcasync.core.design import Design
from vcasync.core.record import ClusterRecord
from vcasync.errors import DataError
from vcasync.inference.units import Units
from vcasync.support.wording import counted

MIN_CLUSTERS = 3
FEW_CLUSTERS = 12
_FEW_FOR_A_KERNEL = 30
_RULING_SHARE = 1 / 3  # of the responses


def require_enough(column: str, units: Units, n_subjects: int) -> None:
    """Refuse clusters that are too few for any standard error."""
    count = units.count(n_subjects)
    if count < MIN_CLUSTERS:
        raise DataError(
            f"cluster={column!r} gives only {counted(count, 'cluster')}. Standard errors come from "
            "comparing clusters, which takes a dozen or more. Leave out `cluster`, and adjust for "
            "the column as a factor in the formula."
        )


def record(column: str, units: Units, design: Design) -> ClusterRecord:
    """The number and the sizes of the clusters among a design's subjects."""
    sizes = np.bincount(units.of(np.arange(design.n_subjects)))
    return ClusterRecord(
        column=column, count=len(sizes), smallest=int(sizes.min()), largest=int(sizes.max())
    )


def warnings(units: Units, design: Design, *, uses_kernel: bool) -> Iterator[str]:
    """Warn if there are too few clusters for the method, and if one holds much of the data."""
    if units.are_subjects:
        return
    rows = np.bincount(units.of(design.clocks[0].subject))
    if len(rows) < FEW_CLUSTERS:
        yield (
            f"There are only {len(rows)} clusters. With fewer than {FEW_CLUSTERS}, standard errors "
            "are themselves very uncertain: intervals are wide, tests have little power, and both "
            "may miss their level. If no covariate of interest is given by cluster, consider "
            "adjusting for the clusters as a factor in the formula, in place of `cluster`."
        )
    elif uses_kernel and design.varying.any() and len(rows) < _FEW_FOR_A_KERNEL:
        yield (
            f"There are only {len(rows)} clusters. With fewer than {_FEW_FOR_A_KERNEL}, a kernel "
            "method's intervals and bands may be too narrow for a covariate that is given by "
            'cluster. Compare with method="spline".'
        )
    what = "responses"
    if design.pieces is not None:
        what = "events"
        rows = np.bincount(units.of(design.clocks[0].subject), design.response).astype(int)
    share = rows.max() / rows.sum()
    if share > max(_RULING_SHARE, 1.5 / len(rows)):
        yield (
            f"One cluster holds {share:.0%} of the {what}. It rules the estimates, and the "
            "other clusters say little about its own error. See get_influence(), and compare with "
            "a fit without it."
        )
