import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import linmod
from linmod import OLS, plots
from linmod.smoothers import LocalLinear, NearestNeighbours, Spline
from tests.support import ESTIMATORS, close, make, random_frame


@pytest.mark.filterwarnings("ignore::linmod.LinmodWarning")
@pytest.mark.parametrize("name", plots.__all__)
def test_every_plot_draws_awkward_fits_and_keeps_text_as_text(name):
    data = random_frame(0, 40).rename(columns={"x": r"$\oops$"})
    data = data.set_axis([rf"$\row{k}$" for k in range(40)]).replace({"a": {"q": r"$\q$"}})
    data.iloc[3, data.columns.get_loc("z")] = np.nan
    data.iloc[4, data.columns.get_loc("a")] = "_alone"
    estimator = ESTIMATORS[plots.__all__.index(name) % 3]
    fit = make(estimator, r"y ~ `$\oops$` + log(z) + I(2*log(z)) + a", data).fit(cov_type="HC1")
    figure, ax = pyplot.subplots()
    assert getattr(plots, name)(fit, ax=ax) is figure
    figure.canvas.draw()
    assert all(axes.has_data() for axes in figure.axes)


def test_each_term_gets_a_panel(small):
    fit = OLS("y ~ poly(x, 2) + t + b", small.assign(t=pd.to_datetime(small.z, unit="D"))).fit()
    counts = [
        len(draw(fit).axes) for draw in (plots.effect, plots.partial_residual, plots.added_variable)
    ]
    assert counts == [3, 3, 4]
    assert len(fit.plot().axes) == 4
    with pytest.raises(linmod.OptionError, match="no term 'bb'.*'b'"):
        plots.partial_residual(fit, "bb")


def test_what_is_drawn_is_what_was_computed():
    data = random_frame(1).assign(y=lambda d: d.y + 9 * (d.index == 33))
    fit = make("WLS", "y ~ x + z + a", data).fit()
    ax = plots.residuals_vs_fitted(fit).axes[0]
    close(
        ax.collections[0].get_offsets(),
        np.transpose([fit.fittedvalues, fit.residuals("jackknife")]),
    )
    assert ax.texts[0].get_text() == "33"
    x, y = np.asarray(plots.added_variable(fit, "z").axes[0].collections[0].get_offsets()).T
    close(x, make("WLS", "z ~ x + a", data).fit().wresid)
    close(y, make("WLS", "y ~ x + a", data).fit().wresid)
    x, y = plots.effect(fit, "z", at={"a": "q"}).axes[0].lines[0].get_data()
    close(y, fit.predict({"z": np.asarray(x), "a": "q", "x": data.x.mean()}))
    region = fit.confidence_region(["x", "z"])
    close(region.plot().axes[0].patches[0].get_xy()[:200], region.boundary())


@pytest.mark.parametrize(("estimator", "n"), [("OLS", 30), ("GLS", 30), ("WLS", 2500)])
def test_the_envelope_covers_a_correct_model(estimator, n):
    from linmod.diagnostics.envelope import envelope
    from linmod.plots.scaled import residuals_of

    rng, data, inside = np.random.default_rng(2), random_frame(3, n), []
    model = make(estimator, "y ~ x + a", data)
    ranks, lower, upper = envelope(residuals_of(model.fit()).deletion, n, 0.2, 0)
    root = None if n > 30 else np.linalg.inv(model._specification.whitener.whiten(np.eye(n)))
    for _ in range(100):
        y = rng.normal(size=n) / np.sqrt(data.w) if root is None else root @ rng.normal(size=n)
        values = np.sort(
            make(estimator, "y ~ x + a", data.assign(y=y)).fit().residuals("jackknife")
        )[ranks]
        inside.append((lower < values) & (values < upper))
    assert abs(np.mean(inside) - 0.8) < 0.05


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ({}, LocalLinear(span=0.75)),
        ({"smoother": "knn"}, NearestNeighbours(df=4)),
        ({"smoother": Spline(df=6)}, Spline(df=6)),
    ],
)
def test_the_curve_is_that_of_the_chosen_smoother(given, meant):
    data = random_frame(6)
    fit = OLS("y ~ x + z", data, freq_weights="f").fit()
    grid, values = plots.residuals_vs_fitted(fit, **given).axes[0].lines[-1].get_data()
    curve = meant.fit(fit.fittedvalues, fit.residuals("jackknife"), freq_weights=data.f)
    close(values, curve.predict(grid))
    fit = make("WLS", "y ~ x + z", data).fit()
    grid, values = plots.partial_residual(fit, "z", **given).axes[0].lines[-1].get_data()
    partial = fit.resid + fit.params["z"] * (data.z - data.z.mean())
    close(values, meant.fit(data.z, partial, weights=data.w).predict(grid))


def test_the_curve_can_be_left_out(small):
    fit = OLS("y ~ x", small).fit()
    assert not plots.scale_location(fit, smoother=None).axes[0].lines
    with pytest.raises(linmod.OptionError, match="Did you mean 'loess'"):
        plots.scale_location(fit, smoother="lowess")


def test_many_rows_are_drawn_as_a_density():
    figure = OLS("y ~ x", random_frame(4, 30_000)).fit().plot()
    drawn = [len(part.get_offsets()) for ax in figure.axes for part in ax.collections]
    assert max(drawn) < 1000


def test_matplotlib_is_optional_and_imported_late():
    script = """
import sys, linmod
assert not {"matplotlib", "scipy.stats", "linmod.plots", "linmod.diagnostics"} & set(sys.modules)
sys.modules["matplotlib"] = None
fit = linmod.OLS("wage ~ age", linmod.datasets.load("wages")).fit()
fit.diagnose()
try:
    fit.plot()
except linmod.DependencyError as error:
    print(error)
"""
    assert "pip install matplotlib" in subprocess.check_output(
        [sys.executable, "-c", script], text=True
    )


def test_plots_of_searches_and_paths():
    data = random_frame(5).rename(columns={"x": r"$\oops$"})
    found, lasso = (
        linmod.best_subsets(OLS("y ~ . - g", data), n_best=2),
        linmod.Lasso("y ~ .", data).fit(),
    )
    figures = [
        found.plot(),
        found.plot("cp"),
        found.plot_validation(folds=3),
        lasso.plot(),
        lasso.plot_tuning(),
    ]
    for figure in figures:
        figure.canvas.draw()
    assert [len(figure.axes) for figure in figures] == [4, 1, 1, 1, 1]
    close(figures[-1].axes[0].lines[0].get_ydata(), lasso.tuning.cv)


def test_completion_offers_only_the_plots():
    assert dir(plots) == plots.__all__
    with pytest.raises(AttributeError, match="Did you mean 'residuals_vs_fitted'"):
        plots.residuals  # noqa: B018


@pytest.mark.parametrize("name", plots.__all__)
def test_a_model_that_is_not_fitted_is_pointed_to_fit(name, small):
    with pytest.raises(linmod.ArgumentError, match=r"Call \.fit\(\)"):
        getattr(plots, name)(OLS("y ~ x + z", small))
