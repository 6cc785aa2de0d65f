import sys

import matplotlib
import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from tests.examples import example

matplotlib.use("Agg")

PLOTS = [
    ("classo", lambda fit: fit.plot_criterion),
    ("classo", lambda fit: fit.plot_coefficients),
    ("classo", lambda fit: fit.plot_time_effects),
    ("classo", lambda fit: fit.conf_set_membership().plot),
    ("kmeans", lambda fit: fit.plot_time_effects),
    ("kmeans", lambda fit: fit.plot_entities),
    ("pagfl", lambda fit: fit.plot_path),
    ("factors", lambda fit: fit.plot_factors),
    ("quantile", lambda fit: fit.plot_curve),
    ("network", lambda fit: fit.plot_coefficients),
]


def labelled(plot, *arguments):
    ax = Figure().subplots()
    plot(*arguments, ax=ax)
    return {line.get_label(): line for line in ax.lines}


@pytest.mark.parametrize("name, pick", PLOTS)
def test_plots_draw_on_the_given_axes_or_a_new_figure(name, pick):
    from matplotlib import pyplot

    plot, figure = pick(example(name)[0]), Figure()
    assert plot(ax=figure.subplots()) is figure and figure.axes[0].has_data()
    fresh = plot()
    fresh.canvas.draw()
    assert isinstance(fresh, Figure) and fresh is not figure
    pyplot.close(fresh)


def test_plots_show_the_results_in_one_colour_per_group():
    fit, additive = example("kmeans")[0], example("additive")[0]
    plots = [fit.plot_entities, fit.plot_coefficients, fit.plot_time_effects]
    entities, coefficients, effects = (labelled(plot)["Group 2"] for plot in plots)
    curve = labelled(additive.plot_curve, "x1")["Group 2"]
    assert_allclose(entities.get_xydata(), fit.entity_params[fit.groups == 2])
    assert_allclose(coefficients.get_xdata(), fit.group_params.loc[2])
    assert_allclose(effects.get_ydata(), fit.time_effects[2])
    assert_allclose(curve.get_ydata(), additive.curve("x1").query("group == 2")["estimate"])
    (colour,) = {to_hex(line.get_color()) for line in (entities, coefficients, effects, curve)}
    sets = fit.conf_set_membership()
    pixels = sets.plot(Figure().subplots()).axes[0].images[0].get_array()
    assert to_hex(pixels[-1, 1]) == colour
    assert np.sum(pixels.min(axis=2) < 1) == sets.sizes.sum()


def test_without_matplotlib_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"panelgroups\[plot\]"):
        example("classo")[0].plot_criterion()
