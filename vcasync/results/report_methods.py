"""A fit in prose: the model, and a methods paragraph with its references."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from vcasync.results import summary_facts as facts
from vcasync.results.summary_facts import Metadata
from vcasync.support.wording import counted, listed, number, tally

_PAPER = "Liu, Sun and Cao (2023)"
_KERNEL_WEIGHTS = "Cao, Zeng and Fine (2015)"
_LAST_VALUE = "Cao, Li and Fine (2016)"
_REFERENCES = {
    _LAST_VALUE: "Cao, H., Li, J. and Fine, J. P. (2016). On last observation carried forward and "
    "asynchronous longitudinal regression analysis. Electronic Journal of Statistics, 10, "
    "1155–1180. doi:10.1214/16-EJS1141.",
    _KERNEL_WEIGHTS: "Cao, H., Zeng, D. and Fine, J. P. (2015). Regression analysis of sparse "
    "asynchronous longitudinal data. Journal of the Royal Statistical Society, Series B, 77, "
    "755–776. doi:10.1111/rssb.12086.",
    _PAPER: "Liu, C., Sun, Z. and Cao, H. (2023). Regression analysis of mixed sparse synchronous "
    "and asynchronous longitudinal covariates with varying-coefficient models. arXiv:2305.17662.",
}
_MODELS = {
    ("gaussian", "identity"): "a linear model",
    ("binomial", "logit"): "a logistic model",
    ("poisson", "log"): "a log-linear Poisson model",
}
_FIRST_STEPS = {
    "two-step-centering": "after subtracting their Nadaraya–Watson means",
    "two-step-vcm": "with a time-varying intercept",
}
_PAIRINGS = {
    "last-value": "the latest measurement at or before it, however old (last value carried "
    "forward, which is biased when the covariate changes between visits)",
    "weighted-last-value": "the latest measurement at or before it, weighted by a kernel in the "
    "time between them (weighted last value)",
    "half-kernel": "every earlier measurement, weighted by a kernel in the time between them "
    "(half kernel)",
}


def model_in_words(fit: Metadata) -> str:
    """Which coefficients vary, and which covariates are on another clock."""
    terms = [term for term in fit["terms"] if term["label"] != "Intercept"]
    sentences = []
    for kind, one, several in (
        ("varying", "was a smooth function of time", "were smooth functions of time"),
        ("constant", "was constant", "were constant"),
    ):
        chosen = [term for term in terms if term["varying"] == (kind == "varying")]
        n_columns = sum(len(term["columns"]) for term in chosen)
        subjects = ["the intercept"] if fit["intercept"] == kind else []
        verb = several if len(subjects) + n_columns > 1 else one
        if chosen:
            noun = "coefficients" if n_columns > 1 else "coefficient"
            subjects.append(f"the {noun} of {listed(term['label'] for term in chosen)}")
        if subjects:
            sentences.append(f"T{listed(subjects)[1:]} {verb}.")
    if fit["intercept"] == "none":
        sentences.append("There was no intercept.")
    if others := [term["label"] for term in terms if term["asynchronous"]]:
        sentences.append(
            f"The measurements behind {listed(others)} were asynchronous: taken at other times "
            "than the response."
        )
    return " ".join(sentences)


def methods_paragraph(dataset: xr.Dataset, fit: Metadata, has_bands: bool) -> str:
    """What was done, in the past tense, for the methods section of a paper."""
    has_curves = bool(dataset.sizes["term"])
    sentences = [
        _opening(fit),
        model_in_words(fit),
        *_estimator(fit, has_curves, bool(dataset.sizes["param"])),
        *_smoothing(dataset, fit),
        _errors(fit),
        *([_bands(fit)] if has_bands else []),
        "The analysis assumes that subjects are independent, and that the times of the visits "
        "are unrelated to the response and the covariates.",
    ]
    text = " ".join(sentences)
    source = "" if _PAPER in text else f", which builds on {_PAPER}"
    version = fit["versions"].get("vcasync", "")
    return f"{text} Computations used vcasync {version} for Python{source}."


def references(paragraph: str) -> list[str]:
    """The works that `paragraph` cites."""
    return [reference for citation, reference in _REFERENCES.items() if citation in paragraph]


def _opening(fit: Metadata) -> str:
    name, link = fit["family"]["name"], fit["family"]["link"]
    model = _MODELS.get((name, link), f"a generalized linear model ({name} family, {link} link)")
    text = (
        f"We fitted {model} for the marginal mean of {fit['response']} to "
        f"{counted(fit['nobs'], 'observation')} on {counted(fit['n_subjects'], 'subject')}"
    )
    extras = [
        f"{fit[key]} as {role}"
        for key, role in (("offset", "an offset"), ("weights", "each subject's sampling weight"))
        if fit[key] is not None
    ]
    text += f", with {listed(extras)}." if extras else "."
    subjects = fit["usage"]["subjects"]
    if left_out := subjects["given"] - subjects["used"]:
        reasons = tally(subjects["dropped"])
        text += f" We left out {counted(left_out, 'further subject')} ({reasons})."
    return text


def _estimator(fit: Metadata, has_curves: bool, has_constants: bool) -> list[str]:
    method = fit["method"]
    linear = (fit["family"]["name"], fit["family"]["link"]) == ("gaussian", "identity")
    sentences = [_pairing(fit, has_curves, linear)]
    if has_curves:
        sentences.append(f"Curves were estimated by {facts.degree_name(fit)} kernel smoothing.")
    if has_curves and has_constants:
        profile = "profile least squares" if linear else "profiling out the curves"
        where = " in any step that also had curves" if method in _FIRST_STEPS else ""
        sentences.append(f"Constant coefficients were estimated by {profile}{where}.")
    if method == "calibrated" and fit["family"]["link"] != "identity":
        sentences.append("With this link, the calibration is an approximation.")
    if not linear:
        source = f", following {_KERNEL_WEIGHTS}" if _is_paired(fit) else ""
        sentences.append(
            "The quasi-likelihood estimating equations, with working independence, were solved "
            f"by iteratively reweighted least squares{source}."
        )
    return sentences


def _is_paired(fit: Metadata) -> bool:
    return facts.is_asynchronous(fit) and fit["method"] == "one-step"


def _pairing(fit: Metadata, has_curves: bool, linear: bool) -> str:
    method = fit["method"]
    if method in _FIRST_STEPS:
        return (
            f"We used the two-step estimator of {_PAPER}. The first step regresses the response "
            f"on the synchronous covariates, {_FIRST_STEPS[method]}. The second regresses what "
            "is left on the asynchronous covariates, by kernel weighting of all pairs of visits "
            "within a subject. This assumes that the mean of the asynchronous covariates at "
            "each time does not depend on the synchronous ones."
        )
    if method not in ("one-step", "calibrated", *_PAIRINGS):
        return f"We used the {method} estimator: {fit['method_description']}."
    if not facts.is_asynchronous(fit):
        return "Every covariate was known at the response's visits, so no pairing was needed."
    if method == "calibrated":
        return (
            "We replaced each asynchronous covariate by its kriging prediction at the response's "
            "visits, from the subject's own measurements and other covariates under a fitted "
            "model of its mean, its covariance over time and its measurement error. This "
            f"calibrated estimator is vcasync's own, is not in {_PAPER}, and is supported by "
            "simulation rather than by theory."
        )
    if method in _PAIRINGS:
        extension = ", extended here to time-varying coefficients" if has_curves else ""
        return (
            f"Following {_LAST_VALUE}{extension}, we paired each response with {_PAIRINGS[method]}."
            " A response with no such measurement did not enter the fit."
        )
    pairs = "each response is paired with every asynchronous measurement of the same subject"
    if has_curves:
        lead = "We used" if linear else "We used an extension of"
        return (
            f"{lead} the one-step estimator of {_PAPER}: {pairs}, and a pair is weighted by a "
            "kernel in the distance of each of its times from the time of estimation."
        )
    return (
        f"We used the kernel weighting of {_KERNEL_WEIGHTS}: {pairs}, and a pair is weighted by "
        "a kernel in the time between them."
    )


def _smoothing(dataset: xr.Dataset, fit: Metadata) -> list[str]:
    sentences = []
    if phrases := facts.bandwidth_phrases(fit):
        widths = "; ".join(phrases).replace(", as given", ", set by the analyst")
        sentences.append(f"We used the {facts.kernel_name(fit)} with bandwidth {widths}.")
    sentences += undersmoothing(dataset, fit)
    if dataset.sizes["term"]:
        sentences.append(f"The curves were evaluated at {facts.describe_grid(dataset)}.")
    return sentences


def undersmoothing(dataset: xr.Dataset, fit: Metadata) -> list[str]:
    """A sentence for each bandwidth that is narrower than the one that won cross-validation."""
    if "cv_step" not in dataset.dims:
        return []
    sentences = []
    columns = (dataset[name].values for name in ("cv_step", "cv_bandwidth", "cv_best", "cv_used"))
    for step, candidates, best, used in zip(*columns, strict=True):
        if np.isnan(best):  # pointwise: the winners are not kept, but each was a candidate
            widths = fit["bandwidth"][step.split()[0]]
            widths = next(iter(widths.values())) if isinstance(widths, Mapping) else widths
            is_narrower = not np.isclose(np.min(widths) / candidates, 1).any()
            relation = "at each time narrower than"
        else:
            is_narrower, relation = used < 0.999 * best, f"{number(used / best, 3)} times"
        if is_narrower:
            sentences.append(
                f"To limit bias, {step} was {relation} the width with the least "
                "cross-validation loss."
            )
    return sentences


def _errors(fit: Metadata) -> str:
    stages = ""
    if fit["cov_type"] == "sandwich":
        if fit["method"] in _FIRST_STEPS:
            stages = ", taking each step on its own"
        elif fit["method"] == "calibrated":
            stages = ", treating the predictions as fixed"
        return (
            f"Standard errors came from the sandwich formula, clustered by subject{stages}, and "
            "intervals from the normal distribution."
        )
    if fit["method"] in _FIRST_STEPS:
        stages = ", carrying the first step's uncertainty into the second to first order"
    elif fit["method"] == "calibrated":
        stages = ", carrying the calibration model's uncertainty to first order"
    return (
        f"Standard errors came from vcasync's leave-one-subject-out jackknife{stages}, and "
        "intervals from Student's t with degrees of freedom based on the subjects' leverage."
    )


def _bands(fit: Metadata) -> str:
    return (
        "Simultaneous 95% bands, and supremum tests of whether a curve is zero, constant or "
        f"linear, came from {counted(fit['n_boot'], 'wild bootstrap draw')} with "
        f"{facts.multiplier_name(fit)}, one for each subject. The bands are studentized; they and "
        f"the tests are vcasync's additions to the fixed-width bands of {_PAPER}."
    )
