"""Studies and screens give the same numbers wherever they run."""

import joblib
import numpy as np
import pytest
import xarray as xr

import vcasync as vc


def study_and_screen(n_jobs):
    def half(values):
        return values / 2

    study = vc.simulation.monte_carlo(
        lambda rng: vc.simulate(120, seed=rng),
        {"z": vc.simulation.true_curves()["z"]},
        "y ~ tv(half(x)) + tv(async(z))",
        {"wide": {"bandwidth": 0.2, "n_boot": 99}},
        replicates=4,
        n_jobs=n_jobs,
    )
    data = vc.simulate(150)
    scans = data.asynchronous["asynchronous"]
    screen = vc.screen(
        "y ~ tv(half(x)) + tv(async({}))",
        vc.LongitudinalData(data.sync, scans.assign(a=np.sin(scans["z"]), b=np.cos(scans["z"]))),
        ["a", "b", "z"],
        bandwidth=0.2,
        n_boot=99,
        n_jobs=n_jobs,
    )
    return study, screen


@pytest.fixture(scope="module")
def serial():
    return study_and_screen(1)


def test_two_processes_give_the_serial_numbers(serial):
    for found, expected in zip(study_and_screen(2), serial, strict=True):
        xr.testing.assert_identical(found, expected)


def test_a_dask_cluster_does_the_work_and_gives_the_serial_numbers(serial):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    loopback["processes"] = False  # tasks still travel pickled, and threads share the process
    loopback["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **loopback) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        results = study_and_screen(None)
        n_tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(n_tasks.values()) >= 2
    for found, expected in zip(results, serial, strict=True):
        xr.testing.assert_identical(found, expected)
