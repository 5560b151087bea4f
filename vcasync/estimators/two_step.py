"""The two-step estimators: the synchronous terms first, then the rest on what is left."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from vcasync.errors import EstimationError
from vcasync.estimators.procedure import Procedure
from vcasync.estimators.protocol import Estimates, Fit, Options
from vcasync.estimators.stage import Outcome, Stage, fit_at_rows
from vcasync.estimators.step import ONE_CLOCK, Step, standard_step
from vcasync.smoothing.design import ABSENT, Design
from vcasync.smoothing.influence import Influence
from vcasync.smoothing.kernels import Smoother
from vcasync.smoothing.means import local_means
from vcasync.smoothing.nodes import Interpolation, thin_out
from vcasync.support.arrays import FloatArray, IntArray

# The first step's influence is a smooth bump a bandwidth wide, and is carried only to first
# order, so fewer nodes serve for it than for the estimate.
_CARRY_NODES_PER_BANDWIDTH = 4


def _centre(design: Design, smoother: Smoother) -> Design:
    clock = design.clocks[0]
    values = np.vstack([clock.values, design.response])
    width = smoother.widths_at(clock.time)[0]
    centred = values - local_means(clock.time, values, width, smoother.kernel, design.weights)
    # What is left of a column that time alone decides is rounding, and must count as nothing.
    centred[np.abs(centred).max(axis=1) <= 1e-10 * np.ptp(values, axis=1)] = 0
    clocks = (replace(clock, values=centred[:-1]),)
    return replace(design, clocks=clocks, response=centred[-1])


def with_intercept(design: Design, *, varying: bool) -> Design:
    """`design`, which has no intercept, with one in front, under a name that no column has."""
    name = "Intercept"
    while name in design.names:
        name += "*"
    return replace(
        design,
        names=(name, *design.names),
        varying=np.append(varying, design.varying),
        factors=np.pad(design.factors, ((0, 0), (1, 0)), constant_values=ABSENT),
    )


def _refuse_unsuited(design: Design, options: Options) -> None:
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


def _fitted(first: Stage, columns: dict[str, FloatArray]) -> tuple[IntArray, FloatArray]:
    """X(T)'β̂(T) on the response rows where β̂ is identified, and those rows."""
    names, p = first.basis.names, first.basis.n_varying
    rows = np.arange(len(first.basis.timelines[0].time))
    coefficients = dict(zip(names[p:], first.constants, strict=True))
    if any(name in columns for name in names[:p]):
        profile = first.pairs.profile if first.pairs else fit_at_rows(first.local, rows)
        assert profile is not None
        rows = profile.rows
        coefficients |= dict(zip(names, profile.at_rows(first.read(profile.levels)), strict=False))
    return rows, np.sum([coefficients[name] * x[rows] for name, x in columns.items()], axis=0)


def _carry(
    first: Stage, second: Outcome, columns: dict[str, FloatArray], times: FloatArray
) -> tuple[Influence, FloatArray]:
    """The second step's influence with the first step's added, to first order.

    Leaving a subject out moves β̂, which moves every response Y − X'β̂ of the second step, in
    which the estimates are linear. Also returns the curves' loading on the first constants.
    """
    own, names, p = second.estimates.influence, first.basis.names, first.basis.n_varying
    moves = second.stage.sensitivity(times, own.loading)
    visits = second.stage.basis.timelines[0].time
    local, shared = list(own.local), own.shared.copy()
    # How the second step's response moves with the first step's constants: (row, constant).
    through = -np.array([columns[name] for name in names[p:]]).reshape(-1, len(visits)).T
    if any(name in columns for name in names[:p]):
        spacing = first.local.smoother.widths.min() / _CARRY_NODES_PER_BANDWIDTH
        nodes = thin_out(np.unique(visits), spacing)
        spread = Interpolation.between(nodes, visits).matrix()
        for group, at_nodes in first.influence_near(nodes):
            reach = spread if len(group) == len(nodes) else spread[:, group]
            for name, curve, loading in zip(names, at_nodes.local, at_nodes.loading, strict=False):
                if name not in columns:
                    continue
                response = sparse.csr_array(reach.multiply(-columns[name][:, None]))
                through += response @ loading
                shared += (moves.shared @ response) @ curve
                local = [a + b @ response @ curve for a, b in zip(local, moves.local, strict=True)]
    shared += (moves.shared @ through) @ first.influence
    loading = np.array([curve @ through for curve in moves.local])
    shape = (len(local), len(times), through.shape[1])
    return Influence(tuple(local), shared, own.loading), loading.reshape(shape)


def _beside(first: Estimates, second: Estimates) -> Estimates:
    return Estimates(
        first.curve_names + second.curve_names,
        first.constant_names + second.constant_names,
        np.vstack([first.curves, second.curves]),
        np.vstack([first.n_subjects, second.n_subjects]),
        np.concatenate([first.constants, second.constants]),
        first.influence.beside(second.influence),
        first.leverage.beside(second.leverage),
    )


@dataclass(frozen=True)
class TwoStep:
    """The first step removes E[Z(t)]'γ(t) by centering, or by a varying intercept of its own."""

    description: str
    centering: bool
    degree: int = 1
    every_clock: bool = False
    assumes_independence: bool = True

    def fit(self, design: Design, options: Options) -> Fit:
        _refuse_unsuited(design, options)
        if design.offset is not None:
            design = replace(design, response=design.response - design.offset, offset=None)
        later = design.is_asynchronous | design.is_intercept
        early = design.select(~later)
        early = replace(early, clocks=early.clocks[:1], factors=early.factors[:1])
        if self.centering:
            first_step = Step(early, (("h", None),), ONE_CLOCK, centre=_centre)
        else:
            first_step = standard_step(with_intercept(early, varying=True))
        steps = [first_step, standard_step(design.select(later))]
        procedure = Procedure.prepare(design, steps, options)

        first = procedure.run(0)
        columns = dict(zip(early.names, early.clocks[0].values[early.factors[0]], strict=True))
        with procedure.explaining():
            rows, fitted = _fitted(first.stage, columns)
        n_left_out = len(design.response) - len(rows)
        rest = steps[1].design.take(rows) if n_left_out else steps[1].design
        second = procedure.run(1, replace(rest, response=rest.response - fitted))

        reported = first.estimates.select(early.names)
        estimates = _beside(reported, second.estimates)
        if options.jackknife:
            columns = {name: values[rows] for name, values in columns.items()}
            carried, loading = _carry(first.stage, second, columns, procedure.times)
            influence = reported.influence.beside(carried)
            order = [first.estimates.constant_names.index(n) for n in reported.constant_names]
            influence.loading[len(reported.curves) :, :, : len(order)] = loading[:, :, order]
            estimates = replace(estimates, influence=influence)
        fit = procedure.finish([first, second], estimates)
        if n_left_out:
            note = (
                f"{n_left_out:,} rows were left out of the second step, because the first "
                "step's curves are not identified at their times."
            )
            fit = replace(fit, notes=(*fit.notes, note))
        return fit


CENTERING = TwoStep("two steps, centering in the first", centering=True)
VARYING_INTERCEPT = TwoStep("two steps, with a varying intercept in the first", centering=False)
