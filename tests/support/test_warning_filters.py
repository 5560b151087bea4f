"""Work in several threads leaves the process as it was, and loses no thread's warnings."""

import inspect
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import vcasync as vc
from vcasync.results.summary import Summary
from vcasync.support.threads import one_native_thread, thread_pools
from vcasync.support.warning_filters import collecting_warnings, silenced, thread_safe

PATIENCE = 60  # seconds after which a test that is stuck gives up


@pytest.fixture(scope="module")
def data():
    return vc.simulate(120, seed=1)


def crossed(work):
    """Run `work(pause)` in two threads, so that the first to reach `pause` is the first to end."""
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def pause(reached, resume):
        reached.set()
        assert resume.wait(PATIENCE)

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(work, lambda: pause(first_in, second_in))
        assert first_in.wait(PATIENCE)
        second = pool.submit(work, lambda: pause(second_in, first_out))
        try:
            first.result()
        finally:
            first_out.set()
        second.result()


def test_a_library_that_ignores_warnings_in_two_threads_leaves_no_filter(data):
    def work(pause):
        def library(x):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                pause()
            return x

        vc.VaryingCoefficientModel("y ~ library(x)", data, context={"library": library})

    work(lambda: None)  # a first call may import a library that has filters of its own
    before = list(warnings.filters), warnings.showwarning
    crossed(work)
    assert (warnings.filters, warnings.showwarning) == before


def test_a_thread_keeps_its_warnings_and_new_filters_while_others_are_silenced():
    inside, resume = threading.Barrier(3, timeout=PATIENCE), threading.Event()

    def work():
        with silenced():
            inside.wait()
            assert resume.wait(PATIENCE)
            warnings.warn("of no interest", RuntimeWarning, stacklevel=1)

    with pytest.warns(vc.VcasyncWarning, match="Only 30 subjects") as shown:  # noqa: PT031
        with ThreadPoolExecutor(2) as pool:
            others = [pool.submit(work), pool.submit(work)]
            inside.wait()
            try:
                warnings.filterwarnings("ignore", "the user's own")
                added = warnings.filters[0]
                vc.VaryingCoefficientModel("y ~ x", vc.simulate(30)).fit("spline", n_boot=20)
            finally:
                resume.set()
        assert [other.result() for other in others] == [None, None]
        assert added in warnings.filters
    assert {warning.category for warning in shown} == {vc.VcasyncWarning}


def test_only_the_collecting_thread_has_its_warnings_collected():
    with collecting_warnings() as collected, ThreadPoolExecutor(1) as pool:
        np.log(np.zeros(1))
        elsewhere = pool.submit(warnings.warn, "elsewhere")
        with pytest.raises(UserWarning, match="elsewhere"):  # warnings are errors in tests
            elsewhere.result()
    assert collected == ["divide by zero encountered in log"]


def test_a_filter_whose_block_ends_during_overlapping_calls_does_not_come_back():
    inside, resume = threading.Event(), threading.Event()

    @thread_safe
    def long_call():
        inside.set()
        assert resume.wait(PATIENCE)

    before = list(warnings.filters)
    with ThreadPoolExecutor(1) as pool:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            running = pool.submit(long_call)
            assert inside.wait(PATIENCE)
            vc.simulate(10)
        resume.set()
        running.result()
    assert warnings.filters == before


def test_the_blas_limit_returns_whichever_thread_ends_first():
    def limited(pause):
        with one_native_thread():
            pause()

    thread_pools()  # loads every BLAS
    # A thread that sets a limit keeps control of it while it lives, so a short one sets it here.
    original = threadpool_info()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(threadpool_limits, 2).result()
    try:
        before = threadpool_info()
        crossed(limited)
        assert threadpool_info() == before
    finally:
        with ThreadPoolExecutor(1) as pool:
            pool.submit(threadpool_limits, original).result()


def test_whole_analyses_in_threads_leave_the_process_as_it_was(data, tmp_path):
    data.sync.to_parquet(tmp_path / "visits.parquet")

    def analyse(number):
        read = vc.LongitudinalData.from_files(tmp_path / "visits.parquet")
        results = vc.VaryingCoefficientModel("y ~ center(x)", read).fit(bandwidth=0.3, n_boot=99)
        vc.screen("y ~ {}", read, ["x"], bandwidth=0.3, n_boot=99)
        vc.load(results.save(tmp_path / f"{number}.nc"))
        return str(results.summary()), results.plot_bands().number

    def state():
        return list(warnings.filters), warnings.showwarning, dict(matplotlib.rcParams)

    expected, _ = analyse(0)
    before, interval = state(), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(3) as pool:
            summaries, figures = zip(*pool.map(analyse, range(3)), strict=True)
    finally:
        sys.setswitchinterval(interval)
    assert state() == before
    assert set(summaries) == {expected}
    assert len(set(figures)) == 3


def test_everything_public_that_handles_tables_or_figures_is_thread_safe():
    only_settings = {"Bandwidth", "CrossValidation", "InverseDropout", "InverseIntensity"}
    public = {"Summary": Summary}
    for module in (vc, vc.adni, vc.datasets, vc.simulation):
        public |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    functions = {}
    for name, item in public.items():
        if inspect.isfunction(item):
            functions[name] = item
        elif inspect.isclass(item) and item.__name__ not in only_settings:
            for key, member in inspect.getmembers_static(item):
                if isinstance(member, property):
                    member = member.fget
                elif isinstance(member, cached_property):
                    member = member.func
                member = getattr(member, "__func__", member)
                if inspect.isfunction(member) and not key.startswith("_"):
                    functions[f"{name}.{key}"] = member
    wrapper = thread_safe(print).__code__
    unwrapped = [name for name, function in functions.items() if function.__code__ is not wrapper]
    assert len(functions) > 50
    assert unwrapped == ["vcasync.simulation.true_curves"]


def test_the_package_never_swaps_the_filters_itself():
    sources = Path(vc.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if "catch_warnings(" in path.read_text("utf-8")] == []
