"""One regression with curves, constants or both, at given bandwidths (profile least squares)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from vcasync.errors import EstimationError
from vcasync.estimators.families import Family
from vcasync.estimators.identification import (
    THIN_WINDOW,
    NotIdentifiedError,
    refuse_absorbed,
    refuse_empty,
    refuse_time_in_disguise,
    refuse_unidentified,
)
from vcasync.estimators.protocol import Choice, Estimates
from vcasync.smoothing.basis import Basis, condition
from vcasync.smoothing.crowded import fit_crowded
from vcasync.smoothing.design import Design
from vcasync.smoothing.influence import Influence
from vcasync.smoothing.kernels import Smoother
from vcasync.smoothing.local import LocalCurves, LocalProblem
from vcasync.smoothing.moments import Moments
from vcasync.smoothing.nodes import EXACT_TIMES, NODES_PER_BANDWIDTH, Interpolation, thin_out
from vcasync.smoothing.pairs import PairProblem, Profile, paired_rows
from vcasync.smoothing.reweighting import reweight
from vcasync.smoothing.solve import Solution, influence, solve
from vcasync.support.arrays import FloatArray, IntArray

_MAX_ROUNDS = 100


def _fit_nodes(problem: LocalProblem, nodes: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The levels at `nodes`, and how well filled each window is: under 1 is thin."""
    basis = problem.basis
    levels = np.empty((basis.n_varying, basis.n_constant + 1, len(nodes)))
    quality, settled = np.ones(len(nodes)), np.zeros(len(nodes), bool)
    if len(basis.timelines) == 1 and problem.family.is_linear:
        crowded = fit_crowded(basis, problem.smoother, nodes)
        settled = crowded.settled
        levels[..., settled] = crowded.levels
    fit = problem.fit(nodes[~settled])
    if not settled.any():
        refuse_empty(basis, fit)
    sound = ~fit.without_slopes & np.isfinite(fit.levels[0, 0])
    levels[..., ~settled] = fit.levels
    quality[~settled] = sound * fit.n_subjects / (THIN_WINDOW * problem.k)
    return levels, quality


def fit_at_rows(problem: LocalProblem, rows: IntArray) -> Profile:
    """The local fit at the time of each response row in `rows`, less those not identified."""
    timeline = problem.basis.timelines[0]
    times = timeline.time[rows]
    nodes = distinct = np.unique(times)
    if np.count_nonzero(np.diff(timeline.by_time[1])) >= EXACT_TIMES:
        nodes = thin_out(distinct, problem.smoother.widths.min() / NODES_PER_BANDWIDTH)
    levels, quality = _fit_nodes(problem, nodes)

    # Where subjects are few the fit jumps as each one enters, so those times are fitted exactly.
    between = Interpolation.between(nodes, distinct)
    worst = np.minimum(quality[between.left], quality[between.right])
    rough = np.flatnonzero((worst < 1) & (between.share > 0))
    if len(rough):
        extra = distinct[np.sort(rough[np.argsort(worst[rough], kind="stable")[:EXACT_TIMES]])]
        nodes = np.concatenate([nodes, extra])
        order = np.argsort(nodes)
        nodes, levels = nodes[order], np.dstack([levels, problem.fit(extra).levels])[..., order]

    found = np.isfinite(Interpolation.between(nodes, times)(levels[0, 0]))
    return Profile(rows[found], nodes, levels, Interpolation.between(nodes, times[found]))


@dataclass(frozen=True)
class Stage:
    """A regression whose constants are known, and whose curves can be read at any times."""

    local: LocalProblem
    jackknife: bool
    influence: FloatArray  # (constant, subject)
    leverage: FloatArray  # (constant, subject)
    pairs: PairProblem | None = None
    solution: Solution | None = None
    n_paired_rows: int = 0
    n_paired_subjects: int = 0

    @property
    def basis(self) -> Basis:
        return self.local.basis

    @property
    def constants(self) -> FloatArray:
        p = self.basis.n_varying
        return self.basis.transform[p:, p:] @ self.local.constants + self.basis.shift[p:]

    @property
    def n_left_out(self) -> int:
        """The response rows where the curves were not identified."""
        return self.n_paired_rows - len(self.pairs.rows) if self.pairs else 0

    def read(self, levels: FloatArray) -> FloatArray:
        """The design's curves (curve, time), from the levels of a local fit."""
        p, constants = self.basis.n_varying, self.local.constants
        fitted = np.einsum("vrt,r->vt", levels, np.append(-constants, 1.0))
        base = self.basis.transform[:p, p:] @ constants + self.basis.shift[:p]
        return np.asarray(self.basis.transform[:p, :p] @ fitted + base[:, None])

    def _loading(self, levels: FloatArray) -> FloatArray:
        """How the curves move with the constants, −η_U(t): (curve, time, constant)."""
        p, transform = self.basis.n_varying, self.basis.transform
        through = np.einsum("jv,vct->jtc", transform[:p, :p], np.nan_to_num(levels[:, :-1]))
        return np.asarray((transform[:p, None, p:] - through) @ np.linalg.inv(transform[p:, p:]))

    def evaluate(self, times: FloatArray) -> tuple[Estimates, LocalCurves | None]:
        """The estimates, with the curves at `times`, and the local fit behind them."""
        p, q = self.basis.n_varying, self.basis.n_constant
        curves, counts = np.zeros((p, len(times))), np.zeros((p, len(times)), np.intp)
        no_loading = np.zeros((p, len(times), q))
        moves = Influence((), self.influence, no_loading)
        leverage = Influence((), self.leverage, no_loading)
        local = None
        if p and len(times):
            local = self.local.curves(times, jackknife=self.jackknife)
            curves, counts[:] = self.read(local.fit.levels), local.fit.n_subjects
            loading = self._loading(local.fit.levels) if self.jackknife else no_loading
            moves = Influence(tuple(local.influence), self.influence, loading)
            leverage = replace(leverage, local=tuple(local.leverage))
        names = self.basis.names
        shown = names[:p] if local else ()
        return Estimates(shown, names[p:], curves, counts, self.constants, moves, leverage), local

    def influence_near(self, nodes: FloatArray) -> Iterator[tuple[IntArray, Influence]]:
        """The influence on a linear stage's curves, for some of `nodes` at a time.

        It is for a later step to carry, so first order is enough in a crowded window.
        """
        mix = np.append(-self.local.constants, 1.0)
        crowded = fit_crowded(self.basis, self.local.smoother, nodes, mix)
        if crowded.settled.any():
            moves = Influence(
                tuple(crowded.influence), self.influence, self._loading(crowded.levels)
            )
            yield np.flatnonzero(crowded.settled), moves
        if len(rest := np.flatnonzero(~crowded.settled)):
            yield rest, self.evaluate(nodes[rest])[0].influence

    def sensitivity(self, times: FloatArray, loading: FloatArray) -> Influence:
        """How each response row moves the estimates, laid out as an influence with rows for
        subjects. `loading` is that of the stage's own influence at `times`."""
        p, q, transform = self.basis.n_varying, self.basis.n_constant, self.basis.transform
        shared = np.zeros((q, len(self.basis.timelines[0].time)))
        if self.pairs is not None and self.solution is not None:
            readout = transform[p:, p:] @ self.solution.inverse[0]
            loadings = np.einsum("cd,dvn->cvn", readout, self.pairs.loadings())
            shared[:, self.pairs.rows] = loadings[:, -1]
            if (profile := self.pairs.profile) is not None:
                spread = profile.at_rows.matrix()
                for v, moves in enumerate(self.local.sensitivity(profile.nodes, np.eye(p))):
                    shared -= (loadings[:, v] @ spread) @ moves
        local = self.local.sensitivity(times, transform[:p, :p]) if p else []
        return Influence(tuple(local), shared, loading)


@dataclass(frozen=True)
class Outcome:
    """One step of an estimator, fitted. `design` is the regression as it was arranged."""

    choice: Choice
    design: Design
    stage: Stage
    estimates: Estimates
    local: LocalCurves | None


def _solve_constants(pairs: PairProblem, family: Family) -> tuple[Moments, Solution]:
    basis, p, q = pairs.basis, pairs.basis.n_varying, pairs.basis.n_constant
    if family.is_linear:
        moments = pairs.moments()
    else:
        moments, failed = reweight(pairs.tuples(), family, q)
        if failed.any():
            raise EstimationError(
                "The constant coefficients did not converge. Some combination of "
                f"{', '.join(map(repr, basis.names[p:]))} may predict the response perfectly: "
                "then remove a term, or merge rare levels. Or the link may let the mean leave "
                "its range, as the identity and inverse links can: then use the log or logit."
            )
    solution = solve(moments, q, q)
    if len(moments.subject) <= q + 1 and not solution.identified[0]:
        raise NotIdentifiedError("too few subjects have pairs of visits to identify the constants")
    if p and family.is_linear:
        # The columns had unit size, so next to nothing is left of one that the curves absorb.
        own = basis.weights[pairs.rows].mean() if basis.weights is not None else 1.0
        eigenvalues, vectors = np.linalg.eigh(solution.gram[0])
        if eigenvalues[0] < 1e-14 * own * len(pairs.rows):
            refuse_absorbed(basis, vectors[:, 0])
    if not solution.identified[0]:
        refuse_unidentified(pairs, moments, solution)
    return moments, solution


def fit_stage(design: Design, smoother: Smoother, family: Family, *, jackknife: bool) -> Stage:
    """Estimate the constants, with the curves profiled out at each response time."""
    if not len(design.response):
        raise NotIdentifiedError("no subject has a pair of visits that close together")
    basis = condition(design, linear=family.is_linear)
    refuse_time_in_disguise(basis)
    p, q = basis.n_varying, basis.n_constant
    local = LocalProblem(basis, smoother, family, np.zeros(q))
    by_subject = np.zeros((2, q, design.n_subjects))
    if not q:
        return Stage(local, jackknife, *by_subject)

    rows = paired = paired_rows(basis.timelines, smoother)
    if not len(paired):
        raise NotIdentifiedError("no subject has a pair of visits that close together")
    # With a link the local fits depend on the constants, so the two alternate until they agree.
    for _ in range(_MAX_ROUNDS):
        profile = fit_at_rows(local, rows) if p else None
        rows = rows if profile is None else profile.rows
        pairs = PairProblem(basis, smoother, rows, profile)
        moments, solution = _solve_constants(pairs, family)
        before, local = local.constants, replace(local, constants=solution.coefficients[0, :, 0])
        if family.is_linear or not p or np.allclose(before, local.constants, 1e-7, 1e-7):
            break
    else:
        raise EstimationError(
            "The constants and the curves did not converge together. Use a wider bandwidth, "
            "degree=0 or fewer terms."
        )
    by_subject[:, :, moments.subject] = influence(
        moments, solution, np.ones(1), basis.transform[p:, p:], jackknife=jackknife
    )
    moves, leverage = by_subject
    return Stage(
        local, jackknife, moves, leverage, pairs, solution, len(paired), len(moments.subject)
    )
