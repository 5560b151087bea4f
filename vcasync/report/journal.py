"""The table of constants as journals print it: few digits, and the interval in one column."""

import math
from dataclasses import replace

from vcasync.document.blocks import Table
from vcasync.estimates.fitted import Fitted, ratio_base
from vcasync.estimates.labels import Labels
from vcasync.report.summary import constants_table
from vcasync.support.wording import percent, pvalue, with_error


def _rounded(values: list[float], error: float) -> list[str]:
    """`values` down to the third digit of their standard `error`."""
    if not (1e-5 < error < 1e6 and all(abs(value) < 1e9 for value in values)):
        return with_error(values, error)
    decimals = max(2 - math.floor(math.log10(error)), 0)
    return [f"{value:z.{decimals}f}" for value in values]


def journal_table(fit: Fitted, labels: Labels, alpha: float, exponentiate: bool) -> Table:
    """Each constant with its interval at level 1 − `alpha`, as a ratio if `exponentiate`."""
    constants = fit.constants(alpha, exponentiate)[["estimate", "lower", "upper", "se", "pvalue"]]
    rows = []
    for name, estimate, lower, upper, se, p in constants.itertuples():
        if exponentiate:  # a ratio's error is about `se` times its size
            shown = _rounded([estimate, lower, upper], min(se, 0.5) * estimate)
        else:
            shown = _rounded([estimate, lower, upper, se], se)
        rows.append([labels(name), shown[0], *shown[3:], f"{shown[1]} to {shown[2]}", pvalue(p)])
    measure = ["Estimate", "SE"]
    abbreviations = "SE, standard error; CI, confidence interval."
    if exponentiate:
        measure = [f"{ratio_base(fit.record.family).capitalize()} ratio"]
        abbreviations = "CI, confidence interval."
    plain = constants_table(fit, labels, alpha, exponentiate)
    return replace(
        plain,
        header=["Term", *measure, f"{percent(1 - alpha)} CI", "P value"],
        rows=rows,
        note=f"{plain.note} {abbreviations}".strip(),
    )
