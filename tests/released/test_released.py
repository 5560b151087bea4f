"""The two promises: a released program keeps its numbers, and what it stored keeps opening."""

import json
import lzma
import pickle
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import vcasync as vc
from tests.released import program
from vcasync.plotting.style import offscreen

KEPT = Path(__file__).parent / "84ae843"
FIGURES = json.loads((KEPT / "figures.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::vcasync.VcasyncWarning")


def assert_same(found, recorded):
    for name, expected in recorded.items():
        if isinstance(expected, str):
            assert found[name] == expected
        elif name.endswith("printed"):  # a summary may say more than it did, but never less
            assert Counter(expected) <= Counter(found[name]), name
        else:
            np.testing.assert_allclose(found[name], expected, rtol=1e-8, atol=1e-10, err_msg=name)


@pytest.mark.parametrize("name", program.CASES)
def test_the_program_gives_the_figures_of_the_release(name):
    found, recorded = program.CASES[name](), dict(FIGURES[name])
    if name == "large cohort":
        # Its calibration starts from a subsample, so the optimizer's tolerance enters. The standard
        # errors are over 0.01, and the promise allows a twentieth of one.
        *expected, pvalue = recorded.pop("calibrated")
        np.testing.assert_allclose(found["calibrated"][:-1], expected, rtol=1e-5, atol=1e-4)
        assert found["calibrated"][-1] == pytest.approx(pvalue, abs=0.002)  # 0.01 standard errors
    assert_same(found, recorded)


@pytest.fixture
def unpickled():
    return pickle.loads(lzma.decompress((KEPT / "objects.pickle.xz").read_bytes()))


def test_pickles_give_the_figures_of_the_release(unpickled):
    assert_same(program.used(unpickled), FIGURES["pickles"])


def test_a_pickled_result_is_whole(unpickled, tmp_path):
    res = pickle.loads(pickle.dumps(unpickled["results"]))
    page = res.report(tmp_path / "fit.html").read_text(encoding="utf-8")
    assert "two-step estimator of Liu, Sun and Cao" in page
    assert "Residuals against time" in page
    assert str(vc.load(res.save(tmp_path / "fit.nc")).summary()) == str(res.summary())
    with offscreen():
        assert len(unpickled["comparison"].plot_bands().axes) == 3
        assert len(unpickled["contrast"].plot_bands().axes) == 1


def test_a_checkpoint_resumes(tmp_path, monkeypatch):
    checkpoint = shutil.copy(KEPT / "study.checkpoint", tmp_path)
    drawn, simulate = [], vc.simulate
    monkeypatch.setattr(vc, "simulate", lambda *a, **k: drawn.append(1) or simulate(*a, **k))
    assert_same(program.study(checkpoint), FIGURES["study"])
    assert len(drawn) == 3  # the first and the last of those kept, as a check, and one more
