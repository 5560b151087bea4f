"""The two-step estimators: the synchronous terms first, then the rest on what is left.

They are those of Liu, Sun and Cao (2023). The first step needs no pairing, and so uses every
response. Its uncertainty is carried into the second step by the delta method.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from vcasync.core.design import Design
from vcasync.core.record import FitRecord
from vcasync.errors import EstimationError
from vcasync.estimators.fit import Fit, Options
from vcasync.estimators.kernel.backend import KernelBackend
from vcasync.estimators.kernel.bandwidth import CrossValidation, KernelOptions
from vcasync.estimators.kernel.dependence import dependence_warnings
from vcasync.estimators.kernel.estimator import KernelEstimator, run
from vcasync.estimators.kernel.kernels import Smoother
from vcasync.estimators.kernel.neighbours import local_means
from vcasync.estimators.kernel.nodes import Interpolation, thin_out
from vcasync.estimators.kernel.profile import ProfileFit, fit_at_rows
from vcasync.estimators.kernel.regression import ONE_CLOCK, Regression, standard_regression
from vcasync.estimators.protocol import PAPER, Arguments
from vcasync.inference.influence import Influence
from vcasync.support.arrays import FloatArray, IntArray

# The first step's influence is a smooth bump a bandwidth wide, and is propagated only to first
# order, so fewer nodes serve for it than for the estimate.
_NODES_PER_BANDWIDTH = 4


def _centre(design: Design, smoother: Smoother) -> Design:
    """The design with the Nadaraya–Watson mean over time taken from each column and from Y."""
    clock = design.clocks[0]
    values = np.vstack([clock.values, design.response])
    width = smoother.widths_at(clock.time)[0]
    centred = values - local_means(clock.time, values, width, smoother.kernel, design.weights)
    # What is left of a column that time alone decides is rounding, and must count as nothing.
    centred[np.abs(centred).max(axis=1) <= 1e-10 * np.ptp(values, axis=1)] = 0
    clocks = (replace(clock, values=centred[:-1]),)
    return replace(design, clocks=clocks, response=centred[-1])


def _refuse_unsuited(design: Design, options: KernelOptions) -> None:
    instead = 'Use method="one-step".'
    if not options.family.is_linear:
        raise EstimationError(
            "The two-step methods need the gaussian family with the identity link, not "
            f"{options.family.name} with the {options.family.link_name} link. {instead}"
        )
    if design.crosses_clocks.any():
        name = design.names[design.crosses_clocks.argmax()]
        raise EstimationError(
            f"The term {name!r} crosses clocks, which the two-step methods get wrong even when "
            f"the covariates are independent. {instead}"
        )
    if not design.is_asynchronous.any() or (design.is_asynchronous | design.is_intercept).all():
        raise EstimationError(
            "The two-step methods need both a synchronous covariate and an async() term, one "
            f"for each step. {instead}"
        )


def _fitted(first: ProfileFit, columns: dict[str, FloatArray]) -> tuple[IntArray, FloatArray]:
    """The response rows where the first step's β̂ is identified, and X(T)′β̂(T) on those rows.

    `columns` holds the synchronous columns X, by name.
    """
    names = first.orthogonal.names
    p = first.orthogonal.n_varying
    rows = np.arange(len(first.orthogonal.timelines[0].time))
    coefficients = dict(zip(names[p:], first.constants, strict=True))
    if any(name in columns for name in names[:p]):
        profile = first.pairs.profile if first.pairs else fit_at_rows(first.local, rows)
        assert profile is not None
        rows = profile.rows
        coefficients |= dict(zip(names, profile.at_rows(first.read(profile.curves)), strict=False))
    return rows, np.sum([coefficients[name] * x[rows] for name, x in columns.items()], axis=0)


def _propagate(
    first: ProfileFit, second: ProfileFit, own: Influence, columns: dict[str, FloatArray]
) -> tuple[Influence, FloatArray]:
    """The second step's influence with the first step's added, to first order.

    Leaving a subject out moves β̂, which moves every response Y − X′β̂ of the second step, in
    which the estimates are linear.

    Parameters
    ----------
    first, second : ProfileFit
        The fits of the two steps.
    own : Influence
        The second step's influence, with β̂ taken as known.
    columns : dict of (row,) arrays
        The synchronous columns X on the second step's rows, by name.

    Returns
    -------
    influence : Influence
        All of it, except what reaches the curves through the first step's constants.
    loading : (curve, time, constant) array
        The Jacobian of the second step's curves with respect to those constants.
    """
    names = first.orthogonal.names
    p = first.orthogonal.n_varying
    visits = second.orthogonal.timelines[0].time
    by_response = second.sensitivity(second.times, own.loading)
    local = list(own.local)
    constants = own.parameters.copy()
    # The Jacobian of the second step's response in the first step's constants: (row, constant).
    by_constant = -np.array([columns[name] for name in names[p:]]).reshape(-1, len(visits)).T
    if any(name in columns for name in names[:p]):
        spacing = first.local.smoother.widths.min() / _NODES_PER_BANDWIDTH
        nodes = thin_out(np.unique(visits), spacing)
        to_rows = Interpolation.between(nodes, visits).matrix()
        for group, at_nodes in first.influence_near(nodes):
            part = to_rows if len(group) == len(nodes) else to_rows[:, group]
            for name, curve, loading in zip(names, at_nodes.local, at_nodes.loading, strict=False):
                if name not in columns:
                    continue
                # The Jacobian of the response in this curve's values at the nodes: (row, node).
                by_node = sparse.csr_array(part.multiply(-columns[name][:, None]))
                by_constant += by_node @ loading
                constants += (by_response.parameters @ by_node) @ curve
                for j, smoother_matrix in enumerate(by_response.local):
                    local[j] = local[j] + smoother_matrix @ by_node @ curve
    constants += (by_response.parameters @ by_constant) @ first.influence
    loading = np.array([smoother_matrix @ by_constant for smoother_matrix in by_response.local])
    shape = (len(local), len(second.times), by_constant.shape[1])
    return Influence(constants, own.loading, tuple(local)), loading.reshape(shape)


def _both_steps(early: Design, estimator: KernelEstimator) -> Fit:
    """Fit the synchronous columns, which are in `early`, and then the rest on the residuals."""
    rest = estimator.selections[1].regression.design
    chosen = [estimator.select(estimator.selections[0])]
    first = estimator.fit(chosen[0])
    columns = dict(zip(early.names, early.clocks[0].values[early.factors[0]], strict=True))
    rows, fitted = _fitted(first, columns)
    n_left_out = len(rest.response) - len(rows)
    if n_left_out:
        rest = rest.take(rows)
    on_residuals = standard_regression(replace(rest, response=rest.response - fitted))
    chosen.append(estimator.select(replace(estimator.selections[1], regression=on_residuals)))
    second = estimator.fit(chosen[1])

    reported = first.estimates().select(early.names)
    own = second.estimates()
    estimates = reported.beside(own)
    if estimator.options.jackknife:
        columns = {name: values[rows] for name, values in columns.items()}
        total, loading = _propagate(first, second, own.influence, columns)
        influence = reported.influence.beside(total)
        constants = first.orthogonal.names[first.orthogonal.n_varying :]
        order = [constants.index(name) for name in reported.constant_names]
        influence.loading[len(reported.curves) :, :, : len(order)] = loading[:, :, order]
        estimates = replace(estimates, influence=influence)
    fit = estimator.finish(chosen, [first, second], estimates)
    if n_left_out:
        note = (
            f"{n_left_out:,} rows were left out of the second step, because the first "
            "step's curves are not identified at their times. The asynchronous coefficients rest "
            "on the other rows. A wider bandwidth in the first step would keep them."
        )
        fit = fit.adding(notes=[note])
    return fit


@dataclass(frozen=True)
class TwoStep(KernelBackend):
    """The first step removes E[Z(t)]'γ(t) by centering, or by a varying intercept of its own."""

    description: str
    centering: bool
    every_clock = False

    def estimate(self, design: Design, options: KernelOptions) -> Fit:
        _refuse_unsuited(design, options)
        if design.offset is not None:
            design = replace(design, response=design.response - design.offset, offset=None)
        later = design.is_asynchronous | design.is_intercept
        early = design.select(~later)
        early = replace(early, clocks=early.clocks[:1], factors=early.factors[:1])
        if self.centering:
            first_step = Regression(early, (("h", None),), ONE_CLOCK, centre=_centre)
        else:
            first_step = standard_regression(early.with_intercept(varying=True))
        return run(
            design,
            [first_step, standard_regression(design.select(later))],
            options,
            partial(_both_steps, early),
        )

    def check(self, design: Design, options: Options, arguments: Arguments) -> list[str]:
        """Warn if the asynchronous covariates seem to depend on the synchronous ones."""
        if not arguments["check_dependence"]:
            return []
        own = self.kernel_options(options, arguments)
        rule = replace(own, bandwidth=CrossValidation(), degree=1, jackknife=True)
        return dependence_warnings(design, rule)

    def pairing(self, record: FitRecord) -> str:
        centred = "after subtracting their Nadaraya–Watson means"
        return (
            f"We used the two-step estimator of {PAPER}. The first step regresses the response on "
            "the synchronous covariates, "
            f"{centred if self.centering else 'with a time-varying intercept'}. The second "
            "regresses what is left on the asynchronous covariates, by kernel weighting of all "
            "pairs of visits within a subject. This assumes that the mean of the asynchronous "
            "covariates at each time does not depend on the synchronous ones."
        )

    def citations(self, record: FitRecord) -> list[str]:
        return [PAPER]

    def errors(self, record: FitRecord) -> str:
        if record.cov_type == "sandwich":
            return ", taking each step on its own"
        return ", carrying the first step's uncertainty into the second by the delta method"


CENTERING = TwoStep("two steps, centering in the first", centering=True)
VARYING_INTERCEPT = TwoStep("two steps, with a varying intercept in the first", centering=False)
