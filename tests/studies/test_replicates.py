import sqlite3
import threading
import warnings
from contextlib import closing

import joblib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

import vcasync as vc
from vcasync.studies.checkpoint import Checkpoint
from vcasync.studies.parallel import run_tasks
from vcasync.studies.replicates import replicates
from vcasync.support.warning_filters import collecting_warnings


def draw(rng):
    return {"values": rng.normal(size=(2, 3)), "note": "é", "count": int(rng.integers(9))}


@given(seed=st.integers(0, 2**70), n=st.integers(1, 5))
def test_replicates_use_numpys_spawned_streams(seed, n):
    expected = [rng.random() for rng in np.random.default_rng(seed).spawn(n)]
    assert replicates(lambda rng: rng.random(), n, seed) == expected


def test_tasks_run_on_one_blas_thread_and_the_callers_limit_returns():
    def blas_threads(_):
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    list(run_tasks(abs, [1], None))  # loads every BLAS
    with threadpool_limits(2), joblib.parallel_config("threading"):
        before = blas_threads(None)
        inside = list(run_tasks(blas_threads, range(4), 2))
        assert blas_threads(None) == before
    assert inside == [[1] * len(before)] * 4


def test_each_thread_collects_its_own_warnings():
    together = threading.Barrier(2, timeout=60)

    def complain(name):
        with collecting_warnings() as issued:
            together.wait()
            warnings.warn(name, vc.VcasyncWarning, stacklevel=1)
            warnings.warn(name, vc.VcasyncWarning, stacklevel=1)
            together.wait()
        return issued

    filters = list(warnings.filters)
    with joblib.parallel_config("threading"):
        assert list(run_tasks(complain, ["a", "b"], 2)) == [["a"], ["b"]]
    assert warnings.filters == filters


def test_progress_is_shown_on_request(capsys):
    replicates(draw, 3, progress=True)
    assert "Replicates" in capsys.readouterr().err


def test_an_interrupted_run_resumes_where_it_stopped(tmp_path):
    calls = []

    def counted(rng):
        calls.append(None)
        if len(calls) == 7:
            raise KeyboardInterrupt
        return draw(rng)

    path = tmp_path / "study.sqlite"
    with pytest.raises(KeyboardInterrupt):
        replicates(counted, 8, checkpoint=Checkpoint(path, {"name": "a"}))
    calls.clear()
    resumed = replicates(counted, 8, checkpoint=Checkpoint(path, {"name": "a"}))
    np.testing.assert_equal(resumed, replicates(draw, 8))
    assert len(calls) == 2 + 2  # the first and the last saved, run again, and the two left
    np.testing.assert_equal(Checkpoint(path, {"name": "a"}).read(3), resumed[:3])
    assert list(tmp_path.iterdir()) == [path]


def test_another_study_is_refused_and_the_file_is_left(tmp_path):
    path = tmp_path / "study.sqlite"
    replicates(draw, 3, checkpoint=Checkpoint(path, {"name": "a", "size": 1}))
    before = path.read_bytes()
    with pytest.raises(vc.VcasyncError, match="different study: it differs in size"):
        Checkpoint(path, {"name": "a", "size": 2})
    with pytest.raises(vc.VcasyncError, match="replicate 0 now gives other numbers"):
        replicates(draw, 5, seed=1, checkpoint=Checkpoint(path, {"name": "a", "size": 1}))
    assert path.read_bytes() == before


@pytest.mark.parametrize("kind", ["text", "database", "cut short"])
def test_a_file_that_is_not_a_whole_checkpoint_is_refused_and_left(tmp_path, kind):
    path = tmp_path / "precious"
    if kind == "text":
        path.write_text("id,time\n1,0.5\n")
    elif kind == "database":
        with closing(sqlite3.connect(path)) as database:
            database.execute("CREATE TABLE study (description TEXT)")
    else:
        replicates(lambda rng: rng.normal(size=999), 5, checkpoint=Checkpoint(path, {}))
        path.write_bytes(path.read_bytes()[:20_000])
    before = path.read_bytes()
    with pytest.raises(vc.VcasyncError, match="as a checkpoint"):
        replicates(draw, 5, checkpoint=Checkpoint(path, {}))
    assert path.read_bytes() == before
