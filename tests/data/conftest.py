import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def visits():
    return pd.DataFrame(
        {
            "id": [10, 10, 10, 20, 20, 30],
            "time": [0.0, 1.0, 2.5, 0.5, 1.5, 2.0],
            "y": [29.0, 28.5, 26.0, 30.0, np.nan, 24.25],
            "x": [1, 2, 3, 4, 5, 6],
        }
    )


@pytest.fixture
def scans():
    return pd.DataFrame(
        {"id": [10, 20, 20, 40], "time": [0.25, 0.5, 2.0, 1.0], "z": [0.5, 0.25, 0.75, 1.0]}
    )


@pytest.fixture
def subjects():
    return pd.DataFrame({"id": [30, 10, 20], "age": [71.0, 64.0, 80.0], "sex": ["f", "m", "f"]})
