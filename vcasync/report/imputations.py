"""What a summary and a report say of a result that pools several imputations."""

import numpy as np

from vcasync.core.record import FitRecord
from vcasync.document.blocks import Table
from vcasync.estimates import effects
from vcasync.estimates.fitted import Fitted
from vcasync.estimates.labels import Labels
from vcasync.inference.pooling import missing_information
from vcasync.support.arrays import FloatArray
from vcasync.support.wording import MISSING

REFERENCES = {
    "Rubin (1987)": "Rubin, D. B. (1987). Multiple Imputation for Nonresponse in Surveys. New "
    "York: Wiley.",
    "Barnard and Rubin (1999)": "Barnard, J. and Rubin, D. B. (1999). Small-sample degrees of "
    "freedom with multiple imputation. Biometrika, 86, 948–955.",
}


def lines(record: FitRecord) -> list[tuple[str, str]]:
    """The summary's labelled line on the pooling; none for a single fit."""
    if not record.is_pooled:
        return []
    text = (
        f"{record.n_imputations}, pooled by Rubin's rules, with Student's t on Barnard and Rubin's "
        "degrees of freedom. Smoothing and diagnostics are averages over them."
    )
    return [("Imputations", text)]


def sentences(record: FitRecord, has_bands: bool) -> str:
    """The sentences on the pooling, which follow the description of one fit in the methods."""
    text = (
        f"This analysis was repeated on each of {record.n_imputations} imputed data sets. The "
        "estimates were pooled by the rules of Rubin (1987), and the pooled intervals used "
        "Student's t with the degrees of freedom of Barnard and Rubin (1999). Any degrees of "
        "freedom of curves or bandwidths above are averages over the imputations, and other "
        "choices made from the data are those of the first."
    )
    if has_bands:
        text += (
            " Simultaneous 95% bands, and supremum tests of whether a curve is zero, constant or "
            f"linear, came from {record.n_boot:,} draws. Each was a wild bootstrap draw from one "
            "imputation, plus a normal draw of the variation between imputations."
        )
    return text


def _fractions(fit: Fitted) -> dict[str, FloatArray]:
    """The fraction of missing information of each constant, and along each curve."""
    estimate = fit.estimate
    constants = estimate.constants
    assert estimate.deviations is not None
    assert constants.deviations is not None
    of_constants = missing_information(constants.se**2, constants.deviations)
    fractions = {
        name: of_constants[[fit.names.constants.index(name)]] for name in fit.names.plain_constants
    }
    of_curves = missing_information(estimate.se**2, estimate.deviations)
    fractions |= dict(zip(fit.names.curves, of_curves, strict=True))
    for label in fit.names.smooths:
        curve = effects.smooth_curve(fit, label)
        assert curve.deviations is not None
        fractions[label] = missing_information(curve.se**2, curve.deviations)[curve.se > 0]
    return fractions


def tables(fit: Fitted, labels: Labels) -> list[Table]:
    """The table of the fractions of missing information; none for a single fit."""
    if not fit.record.is_pooled:
        return []
    rows = []
    for name, fractions in _fractions(fit).items():
        known = fractions[np.isfinite(fractions)]
        cells = [f"{known.mean():.3f}", f"{known.max():.3f}"] if len(known) else [MISSING] * 2
        if name in fit.names.constants:
            cells[1] = ""
        rows.append([labels(name), *cells])
    header = ["", "FMI", "largest"]
    note = (
        "FMI is the share of an estimate's variance that is due to the missing values. The larger "
        "it is, the more imputations are needed: a common rule is 100 times the FMI."
    )
    if fit.names.curves or fit.names.smooths:
        note += " A curve has its mean and its largest value."
    else:
        header = header[:2]
        rows = [row[:2] for row in rows]
    return [Table(header, rows, "Fraction of missing information", note)]
