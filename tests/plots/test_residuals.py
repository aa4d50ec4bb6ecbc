"""The residuals and the influence that are drawn, for each kind of fit."""

import numpy as np
import pandas as pd
import pytest

import linmod
from linmod import OLS, plots
from tests.estimators import frame
from tests.support import close, random_frame

DATA = frame().dropna()
FITS = {
    "mixed": lambda: linmod.MixedLM("y ~ x + a + (1 | g)", DATA, weights="w").fit(),
    "robust": lambda: linmod.RLM("y ~ x + a", DATA, weights="w").fit(),
    "additive": lambda: linmod.Additive("y ~ x + a + s(z)", DATA, weights="w").fit(),
    "quantile": lambda: linmod.QuantReg("y ~ x + a", DATA, weights="w").fit(0.8),
}


def points(figure):
    return np.asarray(figure.axes[0].collections[0].get_offsets()).T


@pytest.mark.parametrize("kind", FITS)
def test_other_fits_show_their_own_residuals(kind):
    fit = FITS[kind]()
    unit = 1 if kind == "quantile" else fit.scale if kind == "robust" else np.sqrt(fit.scale)
    values = fit.wresid if kind == "quantile" else (DATA.y - fit.fittedvalues) * DATA.w**0.5 / unit
    close(points(plots.residuals_vs_fitted(fit)), [fit.fittedvalues, values])
    close(points(plots.residuals_vs_predictor(fit, "x")), [DATA.x, values])
    close(points(plots.order(fit, order_by="z"))[1], values.iloc[np.argsort(DATA.z)])
    if kind == "mixed":
        with pytest.raises(linmod.InferenceError, match="negatively correlated"):
            plots.lag(fit)
    else:
        close(points(plots.lag(fit, lag=2)), [values.iloc[:-2], values.iloc[2:]])
    partial = fit.resid + fit.params["x"] * (DATA.x - DATA.x.mean())
    close(points(plots.partial_residual(fit, "x")), [DATA.x, partial])
    assert len(plots.panel(fit).axes) == (1 if kind == "quantile" else 3)
    if kind == "quantile":
        for draw in (plots.qq, plots.histogram, plots.scale_location):
            with pytest.raises(linmod.InferenceError, match="neither normal errors nor equal"):
                draw(fit)
    else:
        close(points(plots.qq(fit))[1], np.sort(values))
        close(points(plots.scale_location(fit))[1], np.abs(values) ** 0.5)
        assert plots.histogram(fit).axes[0].patches
    for draw in (plots.leverage, plots.dffits, plots.dfbetas, plots.added_variable, plots.acf):
        with pytest.raises(linmod.InferenceError, match="least squares only"):
            draw(fit)


def test_residuals_with_a_pattern_of_their_own_are_refused():
    for fit in (
        linmod.Ridge("y ~ x", DATA).fit(1.0),
        linmod.IV("y ~ 1 | z ~ t", DATA.assign(z=DATA.z + DATA.t)).fit(),
    ):
        with pytest.raises(linmod.InferenceError, match="even if the model is right"):
            plots.residuals_vs_fitted(fit)


def test_the_smooth_of_a_quantile_fit_follows_that_quantile():
    data = random_frame(2, 600).assign(y=np.random.default_rng(0).exponential(size=600))
    figure = plots.residuals_vs_predictor(linmod.QuantReg("y ~ z", data).fit(0.9))
    z, residuals = points(figure)
    is_below = residuals < np.interp(z, *figure.axes[0].lines[-1].get_data())
    assert abs(is_below.mean() - 0.9) < 0.015


def test_residuals_against_columns_in_the_model_and_out_of_it():
    data = frame()
    fit = OLS("y ~ log(z) + x + a", data).fit()
    jackknife, figure = fit.residuals("jackknife"), plots.residuals_vs_predictor(fit)
    assert [ax.get_xlabel() for ax in figure.axes] == ["z", "x", "a"]
    close(points(figure), [DATA.z, jackknife])
    bars = [ends[0, 1] for ends in figure.axes[2].collections[1].get_segments()]
    close(bars, jackknife.groupby(DATA.a).mean())
    close(points(plots.residuals_vs_predictor(fit, "t")), [DATA.t, jackknife])
    with pytest.raises(linmod.LinmodError, match="zz"):
        plots.residuals_vs_predictor(fit, "zz")


def test_dffits_and_dfbetas_are_those_of_refitting():
    data = random_frame(7, 25)
    roots = np.sqrt(data.w.to_numpy())
    design, y = np.transpose([roots, roots * data.x, roots * data.z]), roots * data.y.to_numpy()
    inverse, beta = np.linalg.inv(design.T @ design), np.linalg.lstsq(design, y, rcond=None)[0]
    dffits, dfbetas = [], []
    for row, own in enumerate(design):
        rest = np.arange(25) != row
        without, (ssr,), *_ = np.linalg.lstsq(design[rest], y[rest], rcond=None)
        dffits.append(own @ (beta - without) / np.sqrt(ssr / 21 * own @ inverse @ own))
        dfbetas.append((beta - without) / np.sqrt(ssr / 21 * np.diag(inverse)))
    fit = linmod.WLS("y ~ x + z", data, "w").fit()
    axes = [*plots.dffits(fit).axes, *plots.dfbetas(fit).axes]
    meant = [dffits, *np.transpose(dfbetas)[1:]]
    for ax, values, limit in zip(axes, meant, [2 * np.sqrt(3 / 25), 0.4, 0.4], strict=True):
        close([ends[:, 1].sum() for ends in ax.collections[0].get_segments()], values)
        close(ax.lines[-1].get_ydata(), [limit, limit])
        assert ax.texts[0].get_text() == str(np.abs(values).argmax())


def test_the_curve_of_partial_residuals_allows_for_a_mixed_fits_variances():
    data = DATA.assign(y=DATA.y + np.sin(DATA.t**3) * 9 * (DATA.b == DATA.b.iloc[0]))
    sigma, smoother = linmod.VarByGroup(groups="b"), linmod.smoothers.LocalLinear(span=0.75)
    fit = linmod.MixedLM("y ~ x + z + (1 | g)", data, sigma=sigma).fit()
    figure = plots.partial_residual(fit, "z", smoother=smoother)
    grid, values = figure.axes[0].lines[-1].get_data()
    curve = smoother.fit(*points(figure), weights=np.asarray(fit.wresid / fit.resid) ** 2)
    close(values, curve.predict(grid))


def test_a_mixed_model_is_in_the_order_of_its_own_series():
    rng, rows = np.random.default_rng(0), np.random.default_rng(1).permutation(60)
    data = pd.DataFrame({"g": rows // 6, "t": rows % 6, "y": rng.normal(rows // 6)})
    fit = linmod.MixedLM("y ~ 1 + (1 | g)", data, sigma=linmod.AR1(time="t")).fit()
    in_time = fit.wresid[data.assign(g=pd.factorize(data.g)[0]).sort_values(["g", "t"]).index]
    close(points(plots.order(fit))[1], in_time / np.sqrt(fit.scale))
    with pytest.raises(linmod.DataError, match="order_by is missing in 1 row"):
        plots.order(fit, order_by=data.t.mask(data.index == 3))
