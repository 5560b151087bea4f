"""What must not change a result: row order, ids, and the units and origins of things."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vcasync as vc

pytestmark = pytest.mark.filterwarnings("ignore::vcasync.VcasyncWarning")

MIXED = "y ~ tv(x) + g + tv(async(z)) + async(w)"
METHODS = ["one-step", "two-step-centering", "two-step-vcm", "last-value", "half-kernel"]
few = settings(max_examples=5)
seeds, methods = st.integers(0, 10**6), st.sampled_from(METHODS)
scales, shifts = st.sampled_from([1e-4, 0.5, 365.25, 3e7]), st.sampled_from([-3.0, 2000.0, 1e6])


def cohort(seed):
    data, rng = vc.simulate(120, seed=seed), np.random.default_rng(seed)
    sync, (other,) = data.sync, data.asynchronous.values()
    sync["g"] = rng.normal(size=len(sync))
    other["w"] = rng.normal(size=len(other))
    return sync, other


def fit(sync, other, method="one-step", formula=MIXED, **options):
    model = vc.VaryingCoefficientModel(formula, vc.LongitudinalData(sync, other))
    return model.fit(method, **{"n_boot": 50, "grid": 21, "check_dependence": False, **options})


def numbers(res, curves=("Intercept", "x", "z"), constants=("g", "w")):
    bands = res.bands().sel(term=list(curves))
    found = [bands.estimate, bands.lower, bands.upper, res.conf_int().loc[list(constants)]]
    return np.concatenate([np.ravel(part) for part in found])


def assert_close(found, expected, tolerance=1e-6):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


@few
@given(seeds, methods)
def test_row_order_and_ids_change_nothing(seed, method):
    sync, other = cohort(seed)
    names = dict(zip(sync.id.unique(), np.random.default_rng(seed).permutation(120), strict=True))
    changed = [
        frame.sample(frac=1, random_state=seed).assign(
            id=lambda f: "s" + f.id.map(names).astype(str)
        )
        for frame in (sync, other)
    ]
    np.testing.assert_array_equal(numbers(fit(*changed, method)), numbers(fit(sync, other, method)))


@few
@given(seeds, methods, scales, st.sampled_from([-0.5, 50.0, 2000.0]))
def test_the_unit_and_origin_of_time_only_relabel_the_axis(seed, method, scale, shift):
    frames = cohort(seed)
    moved = fit(*(frame.assign(time=(frame.time + shift) * scale) for frame in frames), method)
    res = fit(*frames, method)
    assert_close(moved.curves.time / scale - shift, res.curves.time)
    assert_close(moved.bandwidth.h1 / scale, res.bandwidth.h1)
    assert_close(numbers(moved), numbers(res))


@few
@given(seeds, methods, scales)
def test_rescaled_covariates_rescale_their_coefficients(seed, method, scale):
    sync, other = cohort(seed)
    scaled = sync.assign(x=sync.x * scale, g=sync.g * scale), other.assign(z=other.z * scale)
    found, expected = fit(*scaled, method), fit(sync, other, method)
    assert_close(numbers(found, "xz", "g") * scale, numbers(expected, "xz", "g"))
    assert_close(numbers(found, ["Intercept"], "w"), numbers(expected, ["Intercept"], "w"))


@few
@given(seeds, shifts)
def test_shifts_move_only_the_intercept(seed, shift):
    sync, other = cohort(seed)
    # Cross-validation lets w vary, which is the one exception; so the bandwidth is given.
    res = fit(sync, other, bandwidth=0.15)
    moved = sync.assign(x=sync.x + shift, g=sync.g + shift, y=sync.y + shift)
    found = fit(moved, other.assign(w=other.w + shift), bandwidth=0.15)
    assert_close(numbers(found, "xz"), numbers(res, "xz"))
    curves = res.curves.estimate
    intercept = curves.sel(term="Intercept") + shift * (1 - curves.sel(term="x") - res.params.sum())
    assert_close(found.curves.estimate.sel(term="Intercept") / shift, intercept / shift)


@few
@given(seeds, shifts)
def test_cross_validation_ignores_a_shift_of_a_synchronous_covariate(seed, shift):
    sync, other = cohort(seed)
    moved = fit(sync.assign(x=sync.x + shift, y=sync.y + shift), other)
    assert_close(numbers(moved, "xz"), numbers(fit(sync, other), "xz"))


def test_shifting_a_varying_asynchronous_column_moves_it_by_a_fraction_of_an_error():
    sync, other = cohort(1)
    before, after = (
        fit(sync, frame, bandwidth=0.15).curves.sel(term="z")
        for frame in (other, other.assign(z=other.z + 1e6))
    )
    assert 1e-3 < float((abs(after.estimate - before.estimate) / before.se).mean()) < 1


def test_two_asynchronous_columns_near_a_million_keep_their_slopes():
    sync, other = cohort(1)
    formula = "y ~ tv(async(z)) + tv(async(w))"
    near, far = (
        fit(sync, other.assign(z=other.z + c, w=other.w + c), formula=formula, bandwidth=0.2)
        for c in (1e4, 1e6)
    )
    assert_close(numbers(far, "zw", ""), numbers(near, "zw", ""), 1e-3)


@pytest.mark.parametrize("method", [*METHODS, "weighted-last-value"])
def test_a_weight_of_two_enters_the_subject_twice(method):
    sync, other = cohort(2)
    baseline = pd.DataFrame({"id": sync.id.unique()}).assign(count=lambda f: 1 + (f.id % 3 == 0))
    data = vc.LongitudinalData(sync, other, baseline)
    options = {"bandwidth": 0.25, "grid": [0.3, 0.6]}
    weighted = vc.VaryingCoefficientModel(MIXED, data, weights="count").fit(method, **options)
    twice = [
        pd.concat([f, f[f.id % 3 == 0].assign(id=lambda f: f.id + 500)]) for f in (sync, other)
    ]
    expected = fit(*twice, method, **options)
    assert_close(weighted.curves.estimate, expected.curves.estimate, 1e-9)
    assert_close(weighted.params, expected.params, 1e-9)


def test_an_offset_is_subtracted_from_a_gaussian_response():
    sync, other = cohort(3)
    sync["known"] = np.cos(sync.x)
    model = vc.VaryingCoefficientModel(MIXED, vc.LongitudinalData(sync, other), offset="known")
    for method in METHODS[:2]:
        found = model.fit(method, grid=21, check_dependence=False)
        expected = fit(
            sync.assign(y=sync.y - sync.known),
            other,
            method,
            bandwidth=found.bandwidth,
            grid=found.curves.time.values,
        )
        assert_close(found.curves.se, expected.curves.se)
        assert_close(found.params, expected.params)
