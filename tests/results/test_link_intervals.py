"""Under a link with a turn or a pole, an interval keeps to its estimate's side of zero."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.genmod.families import Gamma, Gaussian, Poisson, links

import vcasync as vc
from vcasync.core.families import resolve_family
from vcasync.estimates.derived import mean_limits


class OwnRoot(links.Sqrt):
    """A user's link, which is known by its behaviour and not by its name."""


@pytest.mark.parametrize(
    ("family", "linear", "expected"),
    [
        (Poisson(links.Sqrt()), (1, -2, 4), (1, 0, 16)),
        (Poisson(links.Sqrt()), (-2, -5, 1), (4, 0, 25)),
        (Poisson(OwnRoot()), (1, -2, 4), (1, 0, 16)),
        (Gamma(), (1, -2, 4), (1, 0.25, np.inf)),
        (Gaussian(links.InversePower()), (1, -2, 4), (1, 0.25, np.inf)),
        (Gaussian(links.InversePower()), (-2, -5, 1), (-0.5, -np.inf, -0.2)),
        (Gaussian(links.Power(1), check_link=False), (-2, -5, 1), (-2, -5, 1)),
    ],
)
def test_the_limits_are_those_worked_by_hand(family, linear, expected):
    found = mean_limits(resolve_family(family), np.array(linear, float)[:, None])
    np.testing.assert_allclose(found[:, 0], expected)


def test_predictions_and_profiles_have_one_interval_on_both_sides_of_the_turn():
    rng = np.random.default_rng(0)
    visits = pd.DataFrame({"id": np.arange(600) // 4, "time": rng.uniform(size=600)})
    visits["x"] = rng.uniform(size=600)
    visits["y"] = rng.poisson((2 + visits["x"]) ** 2)
    family = Poisson(links.Sqrt())
    model = vc.VaryingCoefficientModel("y ~ x", vc.LongitudinalData(visits), family=family)
    res = model.fit("spline", n_boot=99)
    values = np.linspace(-3, -1, 9)
    rows = res.get_prediction(pd.DataFrame({"time": 0.5, "x": values})).summary_frame()
    profiles = res.profiles({str(x): {"x": x} for x in values}).to_frame(times=0.5)
    assert (rows["mean_ci_lower"] == 0).any()
    assert rows["mean"].between(rows["mean_ci_lower"], rows["mean_ci_upper"]).all()
    np.testing.assert_allclose(
        rows[["mean_ci_lower", "mean_ci_upper"]], profiles[["ci_lower", "ci_upper"]], rtol=1e-6
    )
