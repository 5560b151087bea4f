"""The units of independence: the groups of subjects over which a variance is summed.

Solvers work by subject, and never assume that subjects are independent. Whatever rests on
independence is asked of the `Units` in their options: sums by unit, what is left out together,
how many units there are, and which fold of a cross-validation a subject falls in.

An array of influence therefore has a column for each subject, and a unit's influence is the sum
of its subjects' columns. A first-order term, such as that of a calibration, is simply added to
those columns.
"""

from dataclasses import dataclass
from typing import TypeVar, cast

import numpy as np
from scipy import sparse

from vcasync.support.arrays import BoolArray, FloatArray, IntArray

_Matrix = TypeVar("_Matrix", FloatArray, sparse.csr_array)


@dataclass(frozen=True, eq=False)
class Units:
    """A partition of a design's subjects into independent units.

    Attributes
    ----------
    of_subject : (subject,) array of int, optional
        Each subject's unit, numbered from 0 with none skipped. Without it, each subject is a
        unit, and no method below does any work.
    """

    of_subject: IntArray | None = None

    def __post_init__(self) -> None:
        if self.of_subject is not None and np.bincount(self.of_subject).max(initial=0) == 1:
            object.__setattr__(self, "of_subject", None)  # Clusters of one are subjects.

    @property
    def are_subjects(self) -> bool:
        """Whether each subject is a unit."""
        return self.of_subject is None

    @property
    def noun(self) -> str:
        """What a message calls a unit."""
        return "subject" if self.are_subjects else "cluster"

    def count(self, n_subjects: int) -> int:
        """The number of units in a design with this many subjects."""
        if self.of_subject is None:
            return n_subjects
        return int(self.of_subject.max()) + 1

    def of(self, subject: IntArray) -> IntArray:
        """The unit of each of these subjects."""
        if self.of_subject is None:
            return subject
        return self.of_subject[subject]

    def fold(self, subject: IntArray, n_folds: int) -> IntArray:
        """Each subject's fold in a cross-validation. Whole units are dealt to the folds in turn."""
        return self.of(subject) % n_folds

    def restricted(self, kept: BoolArray | IntArray) -> "Units":
        """The units of a design that has only the `kept` subjects, numbered anew."""
        if self.of_subject is None:
            return self
        return Units(np.unique(self.of_subject[kept], return_inverse=True)[1])

    def total(self, by_subject: _Matrix) -> _Matrix:
        """Sum the columns of a dense or sparse (row, subject) matrix by unit: (row, unit)."""
        if self.of_subject is None:
            return by_subject
        n_subjects = len(self.of_subject)
        membership = sparse.csr_array(
            (np.ones(n_subjects), (np.arange(n_subjects), self.of_subject))
        )
        return cast("_Matrix", by_subject @ membership)

    def covariance(self, by_subject: FloatArray) -> FloatArray:
        """The empirical covariance Σ u u′, where u is a unit's sum of (row, subject) columns.

        Of scores, this is the meat of the GEE sandwich (Liang and Zeger, 1986). Of influence, it
        is the covariance of the estimates.
        """
        by_unit = self.total(by_subject)
        return by_unit @ by_unit.T

    def degrees_of_freedom(self, leverage: _Matrix) -> FloatArray:
        """Satterthwaite's (Σ ℓ)² / Σ ℓ² over units, from (estimate, subject) leverages.

        It is the effective number of units behind each estimate, and NaN where there is none.
        """
        by_unit = self.total(leverage)
        squares = (by_unit * by_unit).sum(axis=1)
        return np.asarray(by_unit.sum(axis=1) ** 2 / np.where(squares > 0, squares, np.nan))


SUBJECTS = Units()
