"""Draws of the paths that subjects' covariates may yet take, and of the design's factors on them.

Given the readings, a path is Gaussian, with the kriged mean and the covariance of kriging's errors.
Every subject's draws come from the same standard normal numbers, so that what is found for one
subject does not depend on who else is asked about.
"""

from collections.abc import Sequence

import numpy as np

from vcasync.calibration.expectation import GRID_SIZE, Functions
from vcasync.calibration.kriging import joint_errors
from vcasync.calibration.predictions import Predictions, at_points
from vcasync.calibration.variables import Place
from vcasync.core.timeline import Timeline
from vcasync.support.arrays import FloatArray, IntArray

N_DRAWS = 256
_WINDOW_NODES = 8
_MOST_NODES = 72  # times at which a path is drawn; it is interpolated if the lags need more
_JITTER = 1e-7  # of the variable's variance, so that a smooth path has a Cholesky factor


def _evaluate(functions: Functions, function: int, argument: FloatArray) -> FloatArray:
    """One of the tabulated functions, which is straight beyond its grid."""
    position = (argument - functions.start) / functions.step
    inside = position.clip(0, GRID_SIZE - 1)
    cell = np.minimum(inside.astype(np.intp), GRID_SIZE - 2)
    values = functions.values[:, function]
    below, above = functions.end_slopes[:, function]
    beyond = position - inside
    within = values[cell] + (inside - cell) * np.diff(values)[cell]
    return np.asarray(within + beyond * np.where(beyond < 0, below, above))


class _VariableDraws:
    """One variable's paths at the nodes that its terms read, for terms at some common `times`."""

    def __init__(self, predictions: Predictions, times: FloatArray) -> None:
        self._variable = predictions.variable
        self._paths = predictions.paths
        self._times = times
        uses = self._variable.uses
        lags = [point.near for use in uses for point in at_points(use.lag, _WINDOW_NODES)]
        self.nodes = np.unique(np.subtract.outer(times, lags))
        if len(self.nodes) > _MOST_NODES:
            self.nodes = np.linspace(self.nodes[0], self.nodes[-1], _MOST_NODES)
        n_subjects = len(self._paths.process.series.size)
        subject = np.repeat(np.arange(n_subjects), len(self.nodes))
        at_nodes = self._paths.at(Timeline(subject, np.tile(self.nodes, n_subjects)))
        self._mean = at_nodes.predict().reshape(n_subjects, -1)

    def _reading(self, lag: float) -> FloatArray:
        """The weights on the nodes that give the path at `lag` before each time: (time, node)."""
        unit_vectors = np.eye(len(self.nodes))
        return np.array([np.interp(self._times - lag, self.nodes, one) for one in unit_vectors]).T

    def add_factors(
        self, subjects: IntArray, normals: FloatArray, factors: dict[Place, FloatArray]
    ) -> None:
        """Add this variable's part to `factors`. `normals` is (node, draw)."""
        errors = joint_errors(self._paths.process, subjects, self.nodes)
        root = np.linalg.cholesky(errors + _JITTER * np.eye(len(self.nodes)))
        paths = self._mean[subjects, :, None] + (self._paths.model.trend.scale * root) @ normals
        functions = self._variable.functions
        for use in self._variable.uses:
            points = at_points(use.lag, _WINDOW_NODES).items()
            if use.function is None or functions is None:
                weights = sum(weight * self._reading(point.near) for point, weight in points)
                part = (use.slope * weights) @ paths
                part += 0.0 if use.lag.kind == "slope" else use.intercept
            else:
                part = np.zeros((len(subjects), len(self._times), N_DRAWS))
                for point, weight in points:
                    argument = self._reading(point.near) @ paths
                    part += weight * _evaluate(functions, use.function, argument)
            factors[use.place] = factors.get(use.place, 0.0) + part


class PathDraws:
    """Draws of every asynchronous factor of a design.

    The normal numbers are a scrambled Sobol' sequence and its mirror image, whose average settles
    much sooner than that of independent draws.

    Parameters
    ----------
    predictions
        Each variable's model, given the subjects' readings.
    times
        Where the factors are wanted, for every subject.
    seed
        Scrambles the sequence.
    """

    def __init__(self, predictions: Sequence[Predictions], times: FloatArray, seed: int) -> None:
        from scipy.special import ndtri
        from scipy.stats import qmc

        self._variables = [_VariableDraws(own, times) for own in predictions]
        sizes = [len(variable.nodes) for variable in self._variables]
        self._normals: list[FloatArray] = []
        if sizes:
            uniform = qmc.Sobol(sum(sizes), seed=seed).random(N_DRAWS // 2)
            half = ndtri(uniform.clip(1e-9, 1 - 1e-9)).T
            self._normals = np.split(np.hstack([half, -half]), np.cumsum(sizes)[:-1])

    def factors(self, subjects: IntArray) -> dict[Place, FloatArray]:
        """Each factor's draws for some subjects: (subject, time, draw)."""
        factors: dict[Place, FloatArray] = {}
        for variable, normals in zip(self._variables, self._normals, strict=True):
            variable.add_factors(subjects, normals, factors)
        return factors
