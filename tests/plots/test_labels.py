"""Labels are legible, and go to the rows that matter."""

import pickle
from itertools import combinations

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

from linmod import OLS, canvas, plots
from tests.support import random_frame


def assert_apart(texts):
    boxes = [text.get_window_extent() for text in texts]
    assert len(boxes) >= 3
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))


def crowded_fit():
    """Three outliers at nearly one place, and a row of high leverage that lies on the plane."""
    data = random_frame(9, 60)
    data.loc[:2, ["x", "z", "y"]] = [data.x.max(), 5, 60] + 0.01 * np.arange(3)[:, None]
    data.loc[3, "z"] = 40
    data.loc[3, "y"] = OLS("y ~ x + z", data.drop(3)).fit().predict(data.loc[[3]])[3]
    return OLS("y ~ x + z", data.rename(lambda row: f"Lincoln Continental {row}")).fit()


@pytest.mark.parametrize(
    "name",
    ["panel", "residuals_vs_predictor", "added_variable", "partial_residual", "dfbetas", "lag"],
)
def test_labels_do_not_overlap(name):
    figure = getattr(plots, name)(crowded_fit())
    figure.draw_without_rendering()
    for ax in figure.axes:
        assert_apart(ax.texts)


@pytest.mark.parametrize("place", [(0, 0), (1, 1), (0.5, 0.5), (1, 0.3)])
def test_labels_of_one_place_stay_apart_and_inside_when_the_figure_changes(place):
    figure, ax = pyplot.subplots()
    canvas.name_rows(ax, *np.tile(place, (5, 1)).T, [f"Cadillac Fleetwood {k}" for k in range(5)])
    ax.set(xlim=(-0.04, 1.04), ylim=(-0.04, 1.04))
    figure = pickle.loads(pickle.dumps(figure))
    for size, dpi in [((6, 4), 100), ((3, 2.5), 200)]:
        figure.set(size_inches=size, dpi=dpi)
        figure.draw_without_rendering()
        (ax,) = figure.axes
        assert_apart(ax.texts)
        assert all(ax.bbox.count_contains(t.get_window_extent().corners()) == 4 for t in ax.texts)


def test_the_extreme_row_on_each_axis_is_labelled():
    fit = crowded_fit()
    axes = [
        *plots.leverage(fit).axes,
        *plots.added_variable(fit).axes,
        *plots.residuals_vs_predictor(fit, "z").axes,
    ]
    for ax in axes:
        drawn, labelled = np.asarray(ax.collections[0].get_offsets()), [t.xy for t in ax.texts]
        for row in np.abs(drawn - drawn.mean(axis=0)).argmax(axis=0):
            assert tuple(drawn[row]) in map(tuple, labelled)
    assert "Lincoln Continental 3" in [text.get_text() for text in axes[0].texts]


@pytest.mark.parametrize("count", [3, 12, 90])
def test_the_names_of_levels_and_coefficients_do_not_overlap(count):
    data = random_frame(1, 270)
    data["g"] = [f"Chinstrap penguin (Pygoscelis antarctica) {k % count}" for k in range(270)]
    fit = OLS("y ~ x + g", data).fit()
    figure = plots.coefficients(fit)
    figure.draw_without_rendering()
    assert_apart(figure.axes[0].get_yticklabels())
    figure = plots.effect(fit, "g")
    figure.draw_without_rendering()
    labels = figure.axes[0].get_xticklabels()
    if angle := labels[0].get_rotation():
        first, second = (
            label.get_transform().transform(label.get_position()) for label in labels[:2]
        )
        gap = (second - first)[0] * np.sin(np.radians(angle)) * 72 / figure.dpi
        assert gap >= labels[0].get_fontsize()
    else:
        assert_apart(labels)


def test_a_long_title_stays_inside_the_figure():
    response = "Body mass of the adult bird when it was captured (grams)"
    data = random_frame(1).rename(columns={"y": response})
    data["a"] += " penguins of the Palmer Archipelago in Antarctica"
    figure = OLS(f"`{response}` ~ a", data).fit().marginal_means("a").pairwise().plot()
    figure.draw_without_rendering()
    right = max(
        text.get_window_extent().x1
        for text in figure.findobj(Text)
        if text.get_text().startswith(("Contrasts", "The cov"))
    )
    assert right <= figure.bbox.x1
