import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import PolyCollection

import vcasync as vc
from tests.results.cohort import cohort, fitted, spline

BENT = "event ~ tv(x) + bs(w, df=4) + C(g)"


@pytest.mark.parametrize("fit", [fitted, spline])
def test_the_curves_are_predictions_and_the_band_is_wider_than_their_intervals(fit):
    res = fit(BENT, "binomial")
    (ax,) = res.plot_effect("w", [0.3, 0.62], others={"x": 1}).axes
    shades = [drawn for drawn in ax.collections if isinstance(drawn, PolyCollection)]
    for time, line, shade in zip([0.3, 0.62], ax.lines, shades, strict=True):
        w = line.get_xdata()
        expected = res.get_prediction(pd.DataFrame({"time": time, "w": w, "x": 1, "g": "a"}))
        np.testing.assert_allclose(line.get_ydata(), expected.predicted_mean)
        np.testing.assert_allclose(w[[0, -1]], cohort().sync["w"].quantile([0.025, 0.975]))
        edge = pd.DataFrame(shade.get_paths()[0].vertices).groupby(0)[1].max().to_numpy()
        # Five coefficients bound the band by Scheffé's.
        pointwise, scheffe = (expected.summary_frame(a)["mean_ci_upper"] for a in (0.04, 0.0009))
        assert ((pointwise < edge) & (edge < scheffe)).all()


def test_a_factor_is_drawn_at_its_levels_and_a_varying_effect_at_three_times():
    (ax,) = spline().plot_effect("g", labels={"g": "Group $1$"}).axes
    assert [text.get_text() for text in ax.get_xticklabels()] == ["a", "b", "c"]
    assert ax.get_xlabel() == r"Group \$1\$"
    assert [len(line.get_xdata()) for line in ax.lines] == [3, 3, 3]
    assert len(spline().plot_effect("w").axes[0].lines) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"column": "bs(w, df=4)"}, "reads no column"),
        ({"column": "time"}, "is the time"),
        ({"column": "w", "times": 3}, "outside"),
        ({"column": "w", "times": []}, "empty"),
        ({"column": "w", "values": [1, np.nan]}, "none missing"),
        ({"column": "w", "others": {"q": 1}}, "reads no column 'q'"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(vc.VcasyncError, match=message):
        fitted().plot_effect(**arguments)
