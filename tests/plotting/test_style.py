import matplotlib.pyplot as plt
import pytest

from vcasync.errors import VcasyncError
from vcasync.plotting import style


@pytest.mark.parametrize("text", ["$x$", r"$\frac$", "_hidden", r"a\$b $", "a_b & 5%"])
def test_users_text_is_drawn_as_written(text):
    _, (ax,) = style.panels(1)
    ax.plot([0, 1], label=style.plain(text))
    (label,) = ax.legend().get_texts()
    drawn, is_math = label._preprocess_math(label.get_text())
    assert (drawn.strip(), is_math) == (text, False)


def test_users_text_is_escaped_for_tex():
    with plt.rc_context({"text.usetex": True}):
        assert style.plain("a_b & 5% $") == r"a\_b \& 5\% \$"


def test_given_axes_are_used_and_checked():
    figure = plt.figure()
    axes = figure.subfigures(1, 2)[0].subplots(2, 2)
    assert style.panels(3, axes) == (figure, list(axes.flat)[:3])
    with pytest.raises(VcasyncError, match="5 panels, but axes holds 4"):
        style.panels(5, axes)
    with pytest.raises(VcasyncError, match="matplotlib Axes"):
        style.panels(1, figure)


def test_an_offscreen_figure_is_unknown_to_pyplot():
    with style.offscreen():
        assert len(style.panels(5)[0].axes) == 5
    assert not plt.get_fignums()
    assert [style.panels(1)[0].number] == plt.get_fignums()


@pytest.mark.parametrize("limits", [(1 - 2e-9, 1 + 3e-9), (0.7, 1.6), (0.2, 30), (1e-4, 1e5)])
def test_a_logarithmic_axis_has_distinct_labels_that_read_as_their_ticks(limits):
    _, (ax,) = style.panels(1)
    ax.plot(limits)
    ax.set_yscale("log")
    style.plain_log_ticks(ax.yaxis)
    values = [float(label.get_text().replace("−", "-")) for label in ax.get_yticklabels()]
    assert len(set(values)) == len(values) > 2
    assert values == pytest.approx(ax.get_yticks(), rel=1e-13)
