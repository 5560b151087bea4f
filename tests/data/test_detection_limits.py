"""Results such as "<3" among numbers get advice that does not bias the fit. Data are synthetic."""

import numpy as np
import pandas as pd
import pytest

import vcasync as vc
from vcasync.data.numbers import detection_limit_advice

ADVICE = r"'<3' is below a limit.* half the limit \(1\.5\).* Do not make it missing"


def labs(share):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.arange(600) // 4, "time": rng.random(600)})
    crp = rng.uniform(3, 9, 600).round(2).astype(str)
    return frame.assign(y=rng.normal(size=600), crp=np.where(rng.random(600) < share, "<3", crp))


@pytest.mark.parametrize("share", [0.3, 0.8])
@pytest.mark.parametrize("formula", ["y ~ crp", "crp ~ y", "y ~ np.log(crp)"])
def test_a_model_suggests_half_the_limit_however_many_are_below_it(tmp_path, formula, share):
    labs(share).to_csv(tmp_path / "labs.csv", index=False)
    with pytest.raises(vc.DataError, match=ADVICE) as caught:
        vc.VaryingCoefficientModel(formula, vc.LongitudinalData.from_files(tmp_path / "labs.csv"))
    assert "or missing values" not in str(caught.value)


def test_standardizing_and_predicting_say_the_same():
    with pytest.raises(vc.DataError, match=ADVICE):
        vc.LongitudinalData(labs(0.3)).standardize("crp")
    data = vc.LongitudinalData(labs(0).astype({"crp": float}))
    result = vc.VaryingCoefficientModel("y ~ crp", data).fit("spline", n_boot=20)
    with pytest.raises(vc.DataError, match=ADVICE):
        result.predict(pd.DataFrame({"time": [0.5], "crp": ["<3"]}))


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("< 0,5", "half the limit (0.25),"),
        ("≤10 ng/mL", "half the limit (5),"),
        ("<1,000", "half the limit,"),
        ("<LOD", "half the limit,"),
        ("BLQ", "half the limit,"),
        (">1700", "the limit itself (1700),"),
    ],
)
def test_the_substitute_follows_the_limit(text, advice):
    assert advice in detection_limit_advice(["n/a", text])


def test_other_text_gets_no_such_advice():
    assert detection_limit_advice(["n/a", "<b>", "refused"]) == ""
