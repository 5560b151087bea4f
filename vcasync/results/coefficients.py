"""Curves and constants side by side, as the arrays that their combinations need."""

import numpy as np
import xarray as xr

from vcasync.support.arrays import FloatArray


def joint_arrays(dataset: xr.Dataset) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Estimates (time, coefficient), with their covariances and products of leverage.

    A model without curves has one nominal time.
    """
    params = dataset["params"].values
    if not dataset.sizes["term"]:
        products = dataset["param_leverage_products"].values
        return params[None], dataset["cov_params"].values[None], products[None]
    repeated = np.broadcast_to(params, (dataset.sizes["time"], len(params)))
    estimate = np.hstack([dataset["estimate"].values.T, repeated])
    return estimate, dataset["covariance"].values, dataset["leverage_products"].values
