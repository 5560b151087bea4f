import copy
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from vcasync import DataError, LongitudinalData, VcasyncWarning
from vcasync.data.container import with_notes
from vcasync.data.frames import plain_column


def sorted_sync(data):
    return data._tables.sync.frame


def test_tables_come_back_as_given(visits, scans, subjects):
    visits = visits.iloc[[3, 0, 5, 1]]
    data = LongitudinalData(visits, scans, subjects)
    assert_frame_equal(data.sync, visits)
    assert_frame_equal(data.asynchronous["asynchronous"], scans)
    assert_frame_equal(data.baseline, subjects, check_dtype=False)
    alone = LongitudinalData(visits)
    assert alone.asynchronous == {}
    assert alone.baseline is None


def test_named_clocks_may_have_their_own_column_names(visits, scans):
    labs = scans.rename(columns={"id": "RID", "time": "day"})
    data = LongitudinalData(
        visits, {"scans": scans, "labs": labs}, id={"labs": "RID"}, time={"labs": "day"}
    )
    assert list(data.asynchronous) == ["scans", "labs"]
    assert data._tables.clocks["labs"].subject.tolist() == [0, 1, 1, 3]


@given(
    st.lists(
        st.tuples(
            st.integers(-3, 3),
            st.sampled_from([-1e12, 0, 1e-6, 2e-6]) | st.decimals(-9, 9, places=3).map(float),
        ),
        min_size=1,
        max_size=40,
    )
)
def test_rows_are_sorted_by_subject_and_time_with_ties_in_the_given_order(rows):
    frame = pd.DataFrame(rows, columns=["id", "time"]).assign(row=range(len(rows)))
    table = LongitudinalData(frame)._tables.sync
    expected = sorted(range(len(rows)), key=rows.__getitem__)
    assert table.source_row.tolist() == table.frame["row"].tolist() == expected
    assert table.time.tolist() == [rows[i][1] for i in expected]


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f.sample(frac=1, random_state=0),
        lambda f: f.set_axis([7] * 6),
        lambda f: f.set_axis(list("abcdef")),
        lambda f: f.set_axis(pd.MultiIndex.from_product([[1, 2], [1, 2, 3]])),
        lambda f: f.set_index("id"),
        lambda f: f.set_index("time"),
        lambda f: f.set_index(["id", "time"]),
        lambda f: f.set_index("id", drop=False),
        lambda f: f.convert_dtypes(),
        lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
        lambda f: f.astype({"time": "float32", "y": "float32", "x": "uint8", "id": "int16"}),
        lambda f: f.astype({"id": "category", "time": "category"}),
        lambda f: f.astype(object),
        lambda f: f.astype({"time": str}),
        lambda f: f.astype({"y": pd.SparseDtype(float)}),
        lambda f: f.assign(y=[None if np.isnan(y) else Decimal(y) for y in f.y]),
        lambda f: f.to_dict("list"),
        pl.from_pandas,
        pa.Table.from_pandas,
    ],
)
def test_index_row_order_and_dtypes_change_nothing(visits, change):
    data = LongitudinalData(change(visits))
    assert_frame_equal(sorted_sync(data), visits, check_like=True)
    assert data.sync.groupby("id").size().tolist() == [3, 2, 1]


@pytest.mark.parametrize(
    ("column", "dtype", "first"),
    [
        (pd.array([True, False], "boolean"), "bool", True),
        (pd.array([True, None], "boolean"), "float64", 1.0),
        (pd.array([True, None], "bool[pyarrow]"), "float64", 1.0),
        (np.array([True, None], object), "float64", 1.0),
        (pd.array([3, None], "Int8"), "float64", 3.0),
        (pd.array([2**60 + 1, None], "Int64"), "object", 2**60 + 1),
        (pd.array(["a", None], "string"), "object", "a"),
        (pd.array(["a", None], pd.ArrowDtype(pa.string())), "object", "a"),
        (pd.arrays.ArrowExtensionArray(pa.array(["a", None]).dictionary_encode()), "category", "a"),
        (np.array([b"a", b"b"], object), "object", "a"),
    ],
)
def test_columns_get_plain_dtypes(column, dtype, first):
    frame = pd.DataFrame({"id": [1, 2], "time": [0, 1], "v": column})
    for plain in (sorted_sync(LongitudinalData(frame)), {"v": plain_column(frame["v"])}):
        assert plain["v"].dtype == dtype
        assert plain["v"].iloc[0] == first
        assert plain["v"].isna().tolist() == pd.isna(column).tolist()


def test_odd_column_names_are_kept(visits):
    names = {"id": "Patient Nº", "time": "t [yr]", "y": "time", "x": "async"}
    data = LongitudinalData(visits.rename(columns=names), id="Patient Nº", time="t [yr]")
    assert_frame_equal(data.sync, visits.rename(columns=names))


def test_neither_the_container_nor_the_callers_frames_change(visits, scans, subjects):
    before = [frame.copy() for frame in (visits, scans, subjects)]
    data = LongitudinalData(visits, scans, subjects)
    data.standardize("x", 5)
    for frame, original in zip((visits, scans, subjects), before, strict=True):
        assert_frame_equal(frame, original)
    for frame in (visits, scans, subjects, data.sync, *data.asynchronous.values(), data.baseline):
        frame.iloc[0, 0], frame.iloc[0, 1] = 99, 99.0
        frame["new"] = 1
        frame.index.name = "changed"
    data.asynchronous.clear()
    assert_frame_equal(data.sync, before[0])
    assert_frame_equal(data.asynchronous["asynchronous"], before[1])
    assert_frame_equal(data.baseline, before[2], check_dtype=False)
    with pytest.raises(AttributeError):
        data.sync = visits


def test_the_container_shares_no_memory_with_the_caller():
    values = np.array([[1.0, 0.0, 5.0], [2.0, 1.0, 6.0]])
    data = LongitudinalData(pd.DataFrame(values, columns=["id", "time", "y"], copy=False))
    values[:] = -1
    assert data.sync.to_numpy().tolist() == [[1, 0, 5], [2, 1, 6]]


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda d: pickle.loads(pickle.dumps(d))]
)
def test_copies_are_equal_and_do_not_warn_again(visits, scans, clone):
    with pytest.warns(VcasyncWarning):
        data = with_notes(LongitudinalData(pd.concat([visits, visits]), scans), "A note.")
    assert repr(clone(data)) == repr(data)
    assert_frame_equal(clone(data).sync, data.sync)


def test_rows_without_an_id_or_a_time_are_dropped_and_counted(visits):
    visits = visits.assign(id=[10, None, 10, None, 20, 30], time=[0, 1, None, None, 1.5, 2])
    data = LongitudinalData(visits)
    assert data._tables.ids.tolist() == [10, 20, 30]
    assert data._tables.sync.dropped == {"missing id": 2, "missing time": 1}
    assert data.sync.index.tolist() == [0, 4, 5]
    assert "missing id: 2; missing time: 1" in repr(data)


def test_ties_are_kept_and_exact_repeats_get_one_warning(visits, scans):
    tied = pd.concat([visits, visits.assign(x=0)])
    assert len(LongitudinalData(tied, visits).sync) == 12
    with pytest.warns(VcasyncWarning, match="6 in 'sync', 1 in 'asynchronous'") as caught:
        data = LongitudinalData(pd.concat([tied, visits]), pd.concat([scans, scans[:1]]))
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert len(data.sync) == 18


def test_repeats_are_found_among_cells_that_cannot_be_hashed():
    with pytest.warns(VcasyncWarning, match="1 in 'sync'"):
        LongitudinalData(pd.DataFrame({"id": 1, "time": 0, "codes": [[1], [1], [2]]}))


def test_baseline_rows_may_repeat_but_not_differ(visits, subjects):
    data = LongitudinalData(visits, baseline=pd.concat([subjects, subjects]))
    assert data._tables.baseline.frame["age"].tolist() == [64, 80, 71]
    assert data.describe().loc["baseline", "dropped"] == 3
    with pytest.raises(DataError, match=r"Subject 20 has baseline rows that differ in 'age' \("):
        LongitudinalData(visits, baseline=pd.concat([subjects, subjects[2:].assign(age=81.0)]))


@pytest.mark.parametrize(
    ("factor", "shift", "message"), [(365.25, 0, "fold in length"), (1, 2000, "do not overlap")]
)
def test_clocks_with_unlike_ranges_suggest_mixed_units(visits, scans, factor, shift, message):
    scans["time"] = (scans["time"] - 0.25) * factor + shift
    with pytest.warns(VcasyncWarning, match=f"{message}.*mixed units"):
        LongitudinalData(visits, scans)


@pytest.mark.parametrize("seed", range(5))
def test_months_beside_years_are_told_from_a_measurement_that_stopped_early(seed):
    rng = np.random.default_rng(seed)
    stay = rng.uniform(0, 12, 100) * (rng.random(100) < 0.7)  # the others leave at once

    def clock(end):
        times = end[:, None] * rng.random((100, 5))
        return pd.DataFrame(
            {"id": np.repeat(range(100), 5), "time": times.ravel()}
        ).drop_duplicates()

    for stays in [(stay, 12 * stay), (12 * stay, stay)]:
        with pytest.warns(VcasyncWarning, match="1[123]-fold in length.*mixed units"):
            LongitudinalData(*map(clock, stays))
    assert not LongitudinalData(clock(stay), clock(np.minimum(stay, 1)))._tables.warnings


def test_describe_counts_subjects_seen_in_one_table_or_once(visits, scans, subjects):
    described = LongitudinalData(visits, scans, subjects).describe()
    assert described.loc["sync"].tolist() == [3, 3, 6, 0, 1, 2, 3, 0, 2.5]
    assert described.loc["asynchronous"].tolist() == [3, 2, 4, 0, 1, 1, 2, 0.25, 2]
    assert described.loc["baseline", "rows"] == 3


def test_describe_counts_as_visits_only_the_rows_with_a_value(visits, scans):
    clocks = {"scans": scans.assign(z=[np.nan, 1, 2, np.nan]), "none": scans.assign(z=np.nan)}
    data = LongitudinalData(visits, clocks)
    assert data.describe().loc["scans"].tolist() == [1, 1, 4, 0, 2, 2, 2, 0.5, 2]
    assert data.describe().loc["none"].tolist()[:7] == [0, 0, 4, 0, 0, 0, 0]
    assert "Rows of 'scans' with no value, which are not visits: 2." in repr(data)
    assert "Missing values in 'sync' (y: 1)." in repr(data)
    assert "nan" not in repr(data)


def test_the_notebook_display_escapes_names_and_notes(visits, scans):
    data = LongitudinalData(visits.rename(columns={"y": "<script>"}), {"<b>": scans})
    html = with_notes(data, "<i> & more")._repr_html_()
    assert all(text in html for text in ("&lt;script&gt;", "&lt;b&gt;", "&lt;i&gt; &amp; more"))
    assert not any(tag in html for tag in ("<script>", "<b>", "<i>"))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda v: LongitudinalData(v[:0]), "'sync' is empty"),
        (lambda v: LongitudinalData(v, pd.DataFrame()), "'asynchronous' is empty"),
        (lambda v: LongitudinalData(v, baseline=v[:0]), "'baseline' is empty"),
        (lambda v: LongitudinalData(v.assign(time=np.nan)), "Every time"),
        (lambda v: LongitudinalData(v.assign(time=None)), "Every time"),
        (lambda v: LongitudinalData(v.assign(id=None)), "Every id"),
        (lambda v: LongitudinalData(v[:2].assign(id=[1, None], time=[None, 1])), "no usable row"),
        (lambda v: LongitudinalData(v, id="ID"), "Did you mean 'id'"),
        (lambda v: LongitudinalData(v, time="id"), "both name 'id'"),
        (lambda v: LongitudinalData(v, id=["id", "x"]), "takes a column name"),
        (lambda v: LongitudinalData(v, time={"scan": "t"}), "the tables are 'sync'"),
        (lambda v: LongitudinalData(v, [v]), "as a mapping"),
        (lambda v: LongitudinalData(v, {"sync": v}), "cannot be named 'sync'"),
        (lambda v: LongitudinalData("visits.csv"), "from_files"),
        (lambda v: LongitudinalData(v.to_numpy()), "not ndarray"),
        (lambda v: LongitudinalData(pl.from_pandas(v).lazy()), "collect"),
        (lambda v: LongitudinalData(v[["id", "time", "y", "y"]]), "several columns named 'y'"),
        (lambda v: LongitudinalData(pd.concat({"a": v}, axis=1)), "several levels"),
        (lambda v: LongitudinalData(v, time_unit="eons"), "Choose from 'years'"),
    ],
)
def test_bad_tables_and_options_are_explained(visits, make, message):
    with pytest.raises(DataError, match=message):
        make(visits)
