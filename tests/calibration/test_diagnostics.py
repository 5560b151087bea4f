from dataclasses import replace

import numpy as np
import pytest

from tests.calibration.cohorts import design_of, simple_design, timelines
from vcasync.calibration import diagnostics, likelihood
from vcasync.calibration.calibrate import calibrate
from vcasync.core.timeline import Timeline


def diagnose(design):
    return calibrate(design, 0).variables[0].diagnostics


def test_the_figures_match_a_known_process_in_its_own_units():
    design = simple_design(1200, 0, rate=2.0, error=0.5)
    clocks = tuple(
        replace(c, timeline=Timeline(c.subject, 365 * c.time), values=10 * c.values)
        for c in design.clocks
    )
    found = diagnose(replace(design, clocks=clocks))
    truth = 100 * (1.25 - np.exp(-2 * found.variogram.lag / 365))
    np.testing.assert_allclose(found.variogram.fitted, truth, rtol=0.1)
    assert (np.abs(found.variogram.empirical - truth) < 4 * found.variogram.se).all()
    assert found.measurement_error_sd == pytest.approx(5, rel=0.1)
    assert found.residual_sd == pytest.approx(10 * 1.25**0.5, rel=0.05)
    assert found.held_out_slope == pytest.approx(1, abs=0.03)
    assert found.misfit is None


@pytest.mark.parametrize("most_blocks", [20_000, 500])
def test_held_out_r2_of_a_level_seen_twice_is_the_squared_correlation(monkeypatch, most_blocks):
    monkeypatch.setattr(diagnostics, "_MAX_BLOCKS", most_blocks)
    rng = np.random.default_rng(1)
    subject = np.repeat(np.arange(1500), 2)
    home, other = (Timeline(subject, np.sort(rng.random((1500, 2))).ravel()) for _ in range(2))
    level = rng.normal(0, 3**0.5, 1500)[subject]
    found = diagnose(design_of(level, [home, other], [{}, {"z": level + rng.normal(size=3000)}]))
    assert found.held_out_r2 == pytest.approx(0.75**2, abs=0.07)
    assert found.explained == pytest.approx(0.75 * 3 / 3.5, abs=0.07)
    assert (found.n_repeated, found.n_unmeasured) == (1500, 0)


def test_a_cycle_is_a_misfit():
    rng = np.random.default_rng(2)
    home, other = timelines(300, 2, rng)
    z = np.sin(6 * np.pi * other.time + rng.uniform(0, 2 * np.pi, 300)[other.subject])
    z += rng.normal(0, 0.2, len(z))
    assert "variogram" in diagnose(design_of(home.time, [home, other], [{}, {"z": z}])).misfit


def test_noise_that_grows_in_time_shows_in_the_held_out_values():
    rng = np.random.default_rng(3)
    home, other = timelines(800, 2, rng)
    noise = np.where(np.abs(other.time - 0.5) < 1 / 6, 2.0, 0.1) * rng.normal(size=len(other.time))
    z = rng.normal(size=800)[other.subject] + noise
    assert diagnose(design_of(home.time, [home, other], [{}, {"z": z}])).misfit is not None


def test_a_fit_that_stops_early_says_so(monkeypatch):
    monkeypatch.setattr(likelihood, "_MAX_STEPS", 1)
    assert "converge" in diagnose(simple_design(50, 4)).misfit
