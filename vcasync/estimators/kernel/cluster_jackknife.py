"""The jackknife of a partially linear fit's constants, when whole clusters are left out.

The constants are fitted to what the curves leave of the response. One subject hardly moves the
curves, so a jackknife over subjects holds them fixed. A large cluster does move them, toward its
own level, and the errors of constants that are given by cluster would then be too small. So each
curve is allowed to shift by a constant when a cluster is left out, in one regression with the rest.
"""

import numpy as np

from vcasync.inference.jackknife import solve_generalized
from vcasync.inference.moments import Moments, Solution, unpack
from vcasync.support.arrays import FloatArray


def constants_influence(
    moments: Moments, solution: Solution, with_varying: FloatArray, n_subjects: int
) -> FloatArray:
    """Each cluster's influence on the constants, in the column of its first subject.

    Parameters
    ----------
    moments, solution
        The moments by subject of the constant columns and the response, each less its local fit,
        and the fit to their sum.
    with_varying : (varying + constant + 1, varying, cluster) array
        The cross-products of the varying columns with themselves, and then with the same terms.
    n_subjects
        The number of subjects, with any who have no pair of visits.

    Returns
    -------
    (constant, subject) array
    """
    q = moments.size - 1
    p = with_varying.shape[1]
    by_subject = np.zeros((len(moments.packed), n_subjects))
    by_subject[:, moments.subject] = moments.packed
    clusters, first = np.unique(moments.units.of(moments.subject), return_index=True)
    own = unpack(moments.units.total(by_subject)[:, clusters], moments.size)
    varying, cross = np.split(np.moveaxis(with_varying[..., clusters], -1, 0), [p], axis=1)

    residual = np.append(-solution.coefficients[0, :, 0], 1.0)
    scores = np.hstack([own[:, :q] @ residual, residual @ cross])
    information = np.block([[own[:, :q, :q], cross[:, :q]], [cross[:, :q].swapaxes(1, 2), varying]])
    bread = np.linalg.pinv(information.sum(axis=0), hermitian=True)
    changes = solve_generalized(np.eye(q + p) - bread @ information, bread @ scores[..., None])
    influence = np.zeros((q, n_subjects))
    influence[:, moments.subject[first]] = changes[:, :q, 0].T
    return influence
