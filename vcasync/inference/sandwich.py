"""When the plain sandwich is too small to test with, and what the user is then told.

A subject pulls the fit toward their own rows, so their residuals understate their errors, and the
sandwich is biased downward (Mancl and DeRouen, 2001). It is also noisy, which normal quantiles
ignore (Kauermann and Carroll, 2001). Both faults depend on the number of subjects who in effect
decide an estimate, its degrees of freedom. In a kernel window that can be a small part of a large
cohort, and a supremum test goes wrong if it is small at any one time.
"""

from collections.abc import Mapping

from vcasync.support.wording import quoted

# In simulations, tests at 5% reject about 16% of the time at 20 degrees of freedom, and 6% at 120.
FEWEST_DEGREES_OF_FREEDOM = 100


def caveat(unit: str = "subject") -> str:
    """What is said beside tests whose sandwich rests on too few of the `unit`."""
    return (
        f"The sandwich errors rest on few {unit}s, so these p-values are likely too small, and the "
        "tests reject too often. Compare the default jackknife errors."
    )


def too_small(degrees_of_freedom: Mapping[str, float]) -> dict[str, float]:
    """Keep those coefficients whose degrees of freedom are too few for the sandwich."""
    return {name: df for name, df in degrees_of_freedom.items() if df < FEWEST_DEGREES_OF_FREEDOM}


def warnings(too_few: Mapping[str, float], unit: str = "subject") -> list[str]:
    """The warning, if any, for the coefficients that `too_small` kept."""
    if not too_few:
        return []
    return [
        f"The sandwich errors rest on few {unit}s for {quoted(too_few, 6)}: in effect as few as "
        f"{int(min(too_few.values()))}, where they need {FEWEST_DEGREES_OF_FREEDOM}. Intervals are "
        "then too narrow, and tests reject too often. Use the default jackknife errors, unless "
        "you are reproducing a published analysis."
    ]
