import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

from vcasync import DataError, LongitudinalData, VcasyncError
from vcasync.data.container import as_synthetic


def texts(figure):
    figure.draw_without_rendering()
    return " ".join(text.get_text() for text in figure.findobj(Text))


def test_every_visit_is_drawn_and_no_id_is_shown(visits, scans):
    named = [frame.assign(id="secret" + frame["id"].astype(str)) for frame in (visits, scans)]
    data = as_synthetic(LongitudinalData(named[0], {"$x$ _": named[1]}), "Made up for a test.")
    figure = data.plot_visits()
    for ax, frame in zip(figure.axes, (visits, scans), strict=False):
        assert ax.collections[0].get_offsets()[:, 0].tolist() == frame["time"].tolist()
    assert sorted(figure.axes[2].lines[1].get_xdata()) == sorted(scans["time"])
    shown = texts(figure)
    assert "secret" not in shown
    assert r"\$x\$" in shown
    assert "Synthetic data." in shown


def test_a_row_with_no_value_is_no_visit(visits, scans):
    labs = scans.assign(z=[np.nan, 1, np.nan, np.nan], note=["", " ", "late", None])
    figure = LongitudinalData(visits, {"labs": labs, "none": scans.assign(z=np.nan)}).plot_visits()
    assert [ax.get_title("left").split("\n") for ax in figure.axes[:3]] == [
        ["response", "6 visits by 3 subjects", "1 incomplete"],
        ["labs", "2 visits by 1 subject", "2 incomplete; 2 empty rows not shown"],
        ["none", "0 visits by 0 subjects", "4 empty rows not shown"],
    ]
    assert figure.axes[1].collections[0].get_offsets()[:, 0].tolist() == [0.5, 2]
    assert figure.axes[3].lines[1].get_xdata().tolist() == [0.5, 2]
    assert "4 visits" in texts(LongitudinalData(scans[["id", "time"]]).plot_visits())
    with pytest.raises(DataError, match="No row has a value"):
        LongitudinalData(scans.assign(z=np.nan)).plot_visits()


def test_a_large_cohort_is_drawn_as_a_density_with_a_bounded_number_of_dots():
    rng = np.random.default_rng(0)
    time = rng.uniform(size=30_000)
    data = LongitudinalData(pd.DataFrame({"id": np.arange(30_000) // 3, "time": time, "y": time}))
    cohort, close_up = data.plot_visits().axes
    assert cohort.images[0].get_array().sum() * 100 == pytest.approx(30_000)
    assert len(close_up.lines[0].get_xdata()) == 8 * 3
    (ax,) = data.plot_trajectories("y").axes
    assert len(ax.collections[0].get_offsets()) == 3_000
    np.testing.assert_allclose(*ax.lines[0].get_data())


def test_only_the_largest_of_many_clocks_are_drawn(visits, scans):
    figure = LongitudinalData(visits, {f"lab {i}": scans for i in range(9)}).plot_visits()
    assert len(figure.axes) == 8
    assert "6 largest of 9" in figure.get_suptitle()


def test_one_visit_can_be_drawn(visits):
    data = LongitudinalData(visits[:1])
    assert "1 visit by 1 subject" in texts(data.plot_visits())
    assert data.plot_trajectories("y").axes[0].lines[0].get_ydata().tolist() == [29]


def test_trajectories_of_chosen_subjects_go_on_the_callers_axes(visits, scans):
    figure, axes = plt.subplots(2)
    data = LongitudinalData(visits, scans)
    assert data.plot_trajectories(["y", "z"], ["20", 10.0], axes=axes) is figure
    assert [line.get_ydata().tolist() for line in axes[0].lines] == [[30], [29, 28.5, 26]]
    assert [line.get_xdata().tolist() for line in axes[1].lines] == [[0.5, 2], [0.25]]
    assert "subject 20" in texts(figure)
    with pytest.raises(VcasyncError, match="3 panels"):
        data.plot_visits(axes=axes)


def test_a_factor_is_drawn_on_its_levels(visits):
    stage = pd.Categorical(["mild", "late", None, "mild", "mild", "late"], ["mild", "late"])
    (ax,) = LongitudinalData(visits.assign(stage=stage)).plot_trajectories("stage", 10).axes
    assert [label.get_text() for label in ax.get_yticklabels()] == ["mild", "late"]
    assert ax.lines[0].get_ydata().tolist() == [0, 1]


@pytest.mark.parametrize(
    ("columns", "chosen", "message"),
    [
        ("age", None, "baseline column"),
        ("yy", None, "Did you mean 'y'"),
        ("blank", None, "no value"),
        ([], None, "at least one"),
        ("y", [10, 99], "No subject has the id 99"),
        ("y", [], "empty"),
    ],
)
def test_mistakes_are_explained(visits, subjects, columns, chosen, message):
    data = LongitudinalData(visits.assign(blank=np.nan), baseline=subjects)
    with pytest.raises(DataError, match=message):
        data.plot_trajectories(columns, chosen)


def test_a_panels_visits_are_a_bar_at_each_wave():
    rows = pd.DataFrame([(i, t) for i in range(60) for t in (0, 0, 1, 3)[: 2 + i % 3]])
    rows = rows.set_axis(["id", "time"], axis=1).assign(y=range(len(rows)))
    ax = LongitudinalData(rows).plot_visits().axes[0]
    assert [bar.get_height() for bar in ax.patches] == [60, 40, 20]
