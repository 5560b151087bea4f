"""Monte Carlo studies: how a fit behaves on data whose truth is known."""

import dataclasses
import inspect
import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from vcasync._version import __version__
from vcasync.data.container import LongitudinalData
from vcasync.errors import EstimationError, VcasyncError, one_of, warn, whole_number
from vcasync.estimates.times import as_times
from vcasync.formula import capture_context
from vcasync.inference.bands import KINDS, half_width
from vcasync.model.model import VaryingCoefficientModel
from vcasync.results.curves import fitted
from vcasync.results.results import VaryingCoefficientResults
from vcasync.studies.checkpoint import Checkpoint
from vcasync.studies.replicates import each_replicate
from vcasync.studies.scoring import Outcome, ReplicateEstimates, Truth, score, true_values
from vcasync.support.distributions import check_alpha
from vcasync.support.progress import showing
from vcasync.support.warning_filters import callers_frame, collecting_warnings, thread_safe

# A fit that fails in the same words this many times from the start is a mistake in the call.
_EARLY_CHECK = 20
# What a fit can raise on an unlucky data set. Any other exception stops the study.
_FIT_FAILURES = (ValueError, ArithmeticError)


@dataclasses.dataclass(frozen=True)
class _Replicate:
    """One replicate of a study: called with a generator, it draws a data set and makes each fit.

    It holds all that it needs, so that it can be sent to another process.
    """

    generate: Callable[[np.random.Generator], LongitudinalData]
    truth: Truth
    formula: str
    model_options: Mapping[str, Any]
    fits: Mapping[str, Mapping[str, Any]]
    kinds: Mapping[str, str]
    alpha: float

    def __call__(self, rng: np.random.Generator) -> list[Outcome]:
        # Bootstrap draws shared by all replicates would put one error into every band.
        seed = int(rng.spawn(1)[0].integers(2**31))
        with collecting_warnings() as issued:
            try:
                data = self.generate(rng)
                if not isinstance(data, LongitudinalData):
                    raise VcasyncError(
                        f"generate must return a LongitudinalData, not a {type(data).__name__}."
                    )
                model = VaryingCoefficientModel(self.formula, data, **self.model_options)
            except VcasyncError as error:
                failed = Outcome(estimates=None, failure=str(error), warnings=issued)
                return [failed] * len(self.fits)
        return [self._fit(model, label, seed, issued) for label in self.fits]

    def _fit(
        self, model: VaryingCoefficientModel, label: str, seed: int, earlier: list[str]
    ) -> Outcome:
        """Make the fit called `label`, and record its estimates or the reason that it failed.

        `seed` is for its bootstrap, and `earlier` holds the warnings from building the model.
        """
        estimates = None
        failure = ""
        with collecting_warnings() as issued:
            try:
                results = model.fit(**{"seed": seed, "progress": False, **self.fits[label]})
                estimates = self._estimates(results, self.kinds[label])
            except _FIT_FAILURES as error:
                failure = str(error) or type(error).__name__
        return Outcome(estimates=estimates, failure=failure, warnings=[*earlier, *issued])

    def _estimates(self, results: VaryingCoefficientResults, kind: str) -> ReplicateEstimates:
        """Keep what is scored of each term that has a truth, with bands of that `kind`."""
        fit = fitted(results)
        terms = fit.names.curves
        params = fit.names.plain_constants
        time = fit.estimate.time
        estimates = ReplicateEstimates(
            time=time, segment=fit.estimate.segment.astype(float), curves={}, params={}
        )
        for term, value in self.truth.items():
            one_of("term in truth", term, [*terms, *params])
            if term in params and callable(value):
                raise EstimationError(
                    f"The model holds {term!r} constant, so its truth must be a number."
                )
        scored_curves = [term for term in self.truth if term in terms]
        if scored_curves:
            fit.check_band(self.alpha, kind)
            for term in scored_curves:
                curve = fit.curve(term)
                margins = [half_width(curve, self.alpha, each) for each in ("pointwise", kind)]
                true = true_values(self.truth, term, time)
                estimates["curves"][term] = np.array([curve.estimate, curve.se, *margins, true])
        scored_constants = [term for term in self.truth if term in params]
        if scored_constants:
            upper = results.conf_int(self.alpha).to_numpy()[:, 1]
            centre = fit.estimate.constants.estimate
            constants = np.column_stack([centre, fit.estimate.constants.se, upper - centre])
            estimates["params"] = {term: constants[params.index(term)] for term in scored_constants}
        return estimates


@thread_safe
def monte_carlo(
    generate: Callable[[np.random.Generator], LongitudinalData],
    truth: Truth,
    formula: str,
    fits: Mapping[str, Mapping[str, Any]] | None = None,
    *,
    replicates: int = 1000,
    family: Any = "gaussian",
    weights: str | None = None,
    offset: str | None = None,
    cluster: str | None = None,
    context: Mapping[str, Any] | None = None,
    times: ArrayLike | None = None,
    alpha: float = 0.05,
    kind: str | Mapping[str, str] = "studentized",
    seed: int = 0,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Fit a formula to many simulated data sets, and score the fits against the truth.

    Parameters
    ----------
    generate : callable
        Takes a `numpy.random.Generator`, draws from it alone, and returns a `LongitudinalData`.
    truth : mapping
        For each term to score, by its name in the results, a number or a function of an array
        of times.
    formula : str
        The model.
    fits : mapping, optional
        A label for each set of arguments to `VaryingCoefficientModel.fit`. All are fitted to the
        same data sets. By default there is one, ``"default"``, with no arguments.
    replicates : int
        The number of data sets.
    family, weights, offset, cluster, context
        As in `VaryingCoefficientModel`.
    times : array_like, optional
        Where to report the pointwise measures; estimates are interpolated to them, never across a
        gap. By default the fits' grid or, where that differs between data sets, 101 even steps.
    alpha : float
        One minus the level of intervals and bands.
    kind : str or mapping
        The kind of band, as in `VaryingCoefficientResults.bands`, or one for each label.
    seed : int
        Replicate r depends on `seed` and r alone, so a longer study extends a shorter one.
    n_jobs : int, optional
        Workers, as in joblib; -1 is one per core. The numbers do not depend on it. An enclosing
        ``joblib.parallel_config`` chooses the backend, such as Dask.
    checkpoint : path, optional
        A file that keeps each replicate as it ends. The same call then resumes, and a larger
        `replicates` adds to it. It is an SQLite database, with no pickle, and a new one may not
        have the ending of another format, such as ``.csv``. It is refused, and left
        as it is, if the formula, options or seed differ, or if its first and last replicates come
        out differently when run again.
    progress : bool, optional
        Show a bar. By default one appears after two seconds, in a terminal or notebook.

    Returns
    -------
    xarray.Dataset
        Over (fit, term, time): ``bias``, ``sd``, ``mean_se``, ``coverage``, and ``n_estimates``,
        the replicates behind them. Over (fit, param): the same, prefixed ``param_``.
        Over (fit, term), each on the replicate's own grid: ``rase`` (root average squared error),
        ``rase_sd``, ``mean_coverage`` (of the intervals, averaged over times),
        ``pointwise_joint_coverage`` and ``band_coverage`` (how often the intervals, or the band,
        cover at every time at once) and ``mean_n_times`` (the times that have an estimate).
        Each measure has its Monte Carlo standard error in ``<name>_mcse``, and coverages are
        shares of one. ``n_failed`` and ``n_warned`` count by fit, and ``failure`` and ``warning``
        hold the messages over (fit, replicate); the fits' own warnings are not shown.

    Warns
    -----
    VcasyncWarning
        If some fits failed. The measures leave them out. A fit that fails in the same words on each
        of the first 20 data sets stops the study instead.

    Examples
    --------
    >>> import vcasync as vc
    >>> study = vc.simulation.monte_carlo(
    ...     lambda rng: vc.simulate(200, seed=rng),
    ...     vc.simulation.true_curves("i"),
    ...     "y ~ 0 + tv(x) + tv(async(z))",
    ...     {"narrow": {"bandwidth": 0.1}, "wide": {"bandwidth": 0.2}},
    ...     replicates=5,
    ... )
    >>> dict(study["rase"].sizes)
    {'fit': 2, 'term': 2}
    """
    fits = {"default": {}} if fits is None else fits
    _check_design(generate, truth, fits)
    replicates = whole_number("replicates", replicates, 2)
    seed = whole_number("seed", seed, 0)
    alpha = check_alpha(alpha)
    kinds = _kinds(kind, fits)
    wanted = None if times is None else np.unique(as_times(times))
    options = {"family": family, "weights": weights, "offset": offset}
    if cluster is not None:  # A checkpoint from before this option must still match.
        options["cluster"] = cluster
    store = None
    if checkpoint is not None:
        description = {"formula": formula, **options, "fits": fits, "truth": truth}
        description |= {"alpha": alpha, "kind": kinds, "seed": seed}
        store = Checkpoint(checkpoint, {key: _as_json(item) for key, item in description.items()})
    options["context"] = capture_context(formula, callers_frame()) if context is None else context
    replicate = _Replicate(generate, truth, formula, options, fits, kinds, alpha)

    outcomes = []
    with showing(progress):
        for row in each_replicate(replicate, replicates, seed, n_jobs, store, "Replicates"):
            outcomes.append(row)
            if len(outcomes) == min(_EARLY_CHECK, replicates):
                _check_start(outcomes, list(fits))
    _report_failures(outcomes, list(fits))
    study = score(outcomes, list(fits), truth, wanted)
    study = study.assign_coords(kind=("fit", list(kinds.values())))
    return study.assign_attrs(formula=formula, alpha=alpha, seed=str(seed), vcasync=__version__)


def _check_design(generate: object, truth: object, fits: object) -> None:
    """Refuse arguments of `monte_carlo` of the wrong form, before any data set is drawn."""
    if not callable(generate):
        raise VcasyncError(
            "generate must be a function of a random generator, such as "
            "lambda rng: vc.simulate(400, seed=rng)."
        )
    if not isinstance(truth, Mapping) or not truth:
        raise VcasyncError(
            "truth must map the name of a term to a number or a function of time, such as "
            "{'x': 0.5, 'z': np.sin}."
        )
    for term, value in truth.items():
        if not callable(value):
            true_values(truth, term, np.zeros(1))
    if not (
        isinstance(fits, Mapping)
        and fits
        and all(isinstance(key, str) and isinstance(value, Mapping) for key, value in fits.items())
    ):
        raise VcasyncError(
            "fits must map labels to arguments of fit(), such as {'narrow': {'bandwidth': 0.1}}."
        )
    _, *arguments = inspect.signature(VaryingCoefficientModel.fit).parameters
    for options in fits.values():
        for name in options:
            one_of("argument of fit()", name, arguments)


def _kinds(kind: str | Mapping[str, str], fits: Mapping[str, object]) -> dict[str, str]:
    """The kind of band for each fit, by its label."""
    given = kind if isinstance(kind, Mapping) else dict.fromkeys(fits, kind)
    for label in given:
        one_of("label in kind", label, fits)
    return {label: one_of("kind", given.get(label, "studentized"), KINDS) for label in fits}


def _as_json(value: Any) -> Any:
    """An argument as JSON holds it. Of a function or another object, only its class."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        return [[str(key), _as_json(item)] for key, item in value.items()]
    if isinstance(value, Sequence):
        return [_as_json(item) for item in value]
    if dataclasses.is_dataclass(value):
        return [_as_json(getattr(value, field.name)) for field in dataclasses.fields(value)]
    return "function" if callable(value) else type(value).__name__


def _point_estimates(estimates: ReplicateEstimates) -> bytes:
    """All of a fit's point estimates, in a form that a set can compare."""
    by_term = estimates["curves"] | estimates["params"]
    return b"".join(np.asarray(values[0]).tobytes() for values in by_term.values())


def _check_start(outcomes: Sequence[Sequence[Outcome]], labels: Sequence[str]) -> None:
    """Stop early a study that could only waste its time."""
    for label, fit in zip(labels, zip(*outcomes, strict=True), strict=True):
        failures = {outcome["failure"] for outcome in fit}
        if len(failures) == 1 and fit[0]["failure"]:
            raise EstimationError(
                f"The fit {label!r} failed on each of the first {len(fit)} data sets: "
                f"{fit[0]['failure']}"
            )
        found = [outcome["estimates"] for outcome in fit if outcome["estimates"]]
        distinct = {_point_estimates(estimates) for estimates in found}
        if len(found) > 1 and len(distinct) == 1:
            raise VcasyncError(
                "Every replicate gave the same estimates, so generate ignores the generator that "
                "it is given. Pass it on, as in lambda rng: vc.simulate(400, seed=rng)."
            )


def _report_failures(outcomes: Sequence[Sequence[Outcome]], labels: Sequence[str]) -> None:
    """Warn of the fits that failed on some data sets, and raise if none ever succeeded."""
    sentences = []
    for label, fit in zip(labels, zip(*outcomes, strict=True), strict=True):
        failures = Counter(outcome["failure"] for outcome in fit if outcome["failure"])
        if failures:
            sentences.append(
                f"The fit {label!r} failed on {failures.total():,} of {len(fit):,} data sets, "
                f"most often thus: {failures.most_common(1)[0][0]}"
            )
    if not any(outcome["estimates"] for row in outcomes for outcome in row):
        raise EstimationError("\n".join(sentences))
    if sentences:
        sentences.append("The measures leave those out; the variable 'failure' has each message.")
        warn("\n".join(sentences))
