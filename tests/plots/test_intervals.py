"""The estimates and intervals that are drawn."""

from itertools import combinations

import numpy as np
import pytest

import linmod
from linmod import OLS, plots
from tests.support import close, random_frame

DATA = random_frame(8, 80)


def series(figure):
    """For each series: the estimates, and their limits where they have any."""
    (ax,) = figure.axes
    dots = [line.get_xdata() for line in ax.lines if line.get_linestyle() == "None"]
    limits = [[ends[:, 0] for ends in bars.get_segments() if len(ends)] for bars in ax.collections]
    return list(zip(dots, limits, strict=True))


def names(figure):
    return [label.get_text() for label in figure.axes[0].get_yticklabels()]


def test_fits_stand_side_by_side():
    small, large = OLS("y ~ z", DATA).fit(), OLS("y ~ x + z", DATA).fit(cov_type="HC3")
    lasso = linmod.Lasso("y ~ x + z", DATA).fit(0.1)
    figure = plots.coefficients({"_small": small, "$large$": large, "lasso": lasso}, alpha=0.1)
    assert names(figure) == ["z", "x"]
    keys = figure.axes[0].get_legend().get_texts()
    assert [key.get_text() for key in keys] == ["_small", "$large$", "lasso"]
    first, second, third = series(figure)
    assert np.isnan(first[0][1])
    close(first[1], small.conf_int(0.1).loc[["z"]])
    close(second[0], large.params[["z", "x"]])
    close(second[1], large.conf_int(0.1).loc[["z", "x"]])
    close(third[0], lasso.params[["z", "x"]])
    assert not third[1]


@pytest.mark.parametrize("estimator", [linmod.WLS, linmod.RLM])
def test_standardized_coefficients_are_those_of_standardized_data(estimator):
    columns = DATA[["y", "x", "z"]]
    scaled = columns / np.sqrt(np.diag(np.cov(columns.T, aweights=DATA.w)))
    fit, meant = (
        estimator("y ~ x + z", data.assign(w=DATA.w), weights="w").fit()
        for data in (columns, scaled)
    )
    ((estimates, limits),) = series(plots.coefficients(fit, standardized=True))
    np.testing.assert_allclose(estimates, meant.params[1:], rtol=1e-6)
    np.testing.assert_allclose(limits, meant.conf_int()[1:], rtol=1e-6)
    with pytest.raises(linmod.OptionError, match="no intercept"):
        plots.coefficients(fit, standardized=True, intercept=True)


def test_transformations_are_not_drawn_as_coefficients():
    with pytest.raises(linmod.InferenceError, match="in place of coefficients"):
        plots.coefficients(linmod.ace("y ~ x + z", DATA))


def test_marginal_means_and_their_differences():
    means = OLS("y ~ a * b", DATA).fit().marginal_means("a", by="b", alpha=0.1)
    cells, table = DATA.pivot_table("y", "a", "b"), means.pairwise()
    figure, differences = means.plot(), table.plot()
    assert names(figure) == cells.index.tolist()
    assert names(differences) == [f"{i} - {j}" for i, j in combinations(cells.index, 2)]
    for group, drawn, compared in zip(cells, series(figure), series(differences), strict=True):
        close(drawn[0], cells[group])
        close(drawn[1], means.table.loc[group, ["lower", "upper"]])
        close(compared[0], [i - j for i, j in combinations(cells[group], 2)])
        close(compared[1], table.loc[group, ["lower", "upper"]])
    assert "Tukey" in differences.axes[0].texts[-1].get_text()


def test_a_table_of_contrasts_keeps_the_plots_of_pandas():
    table = OLS("y ~ a", DATA).fit().marginal_means("a").pairwise()
    for ax in (table.plot.bar(y="estimate"), table.plot(kind="bar", y="estimate")):
        close([bar.get_height() for bar in ax.patches], table["estimate"])
