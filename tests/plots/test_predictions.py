"""The curves, bands and surfaces that are drawn are the fit's predictions."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import dates
from scipy import stats

import linmod
from linmod import OLS, plots
from linmod.plots.grid import Predictors
from tests.estimators import ESTIMATORS, FORMULA, frame
from tests.support import close, random_frame

DATA = random_frame(3, 80)


def bands(ax, kind):
    """The lower and upper limits of each band, or row of bars, of this kind."""
    found = []
    for drawn in (each for each in ax.collections if each.get_label() == kind):
        corners = pd.DataFrame(np.vstack([path.vertices for path in drawn.get_paths()]))
        found.append(corners.groupby(0)[1].agg(["min", "max"]).to_numpy())
    return found


def rows(ax):
    return [np.asarray(each.get_offsets()) for each in ax.collections if each.get_label()[0] == "_"]


def note(ax):
    return " ".join(ax.texts[-1].get_text().split())


def panels(figure):
    return [(ax.get_xlabel(), ax.get_legend().get_title().get_text()) for ax in figure.axes]


def test_one_number_and_one_factor_need_no_arguments():
    (ax,) = plots.fit(OLS("y ~ x + a", DATA).fit(), alpha=0.1).axes
    levels = sorted(set(DATA.a))
    assert [text.get_text() for text in ax.get_legend().get_texts()][: len(levels)] == levels
    design = np.column_stack([DATA.x, *(DATA.a == level for level in levels)])
    beta, (ssr,), *_ = np.linalg.lstsq(design, DATA.y, rcond=None)
    df = len(DATA) - len(beta)
    for place, level in enumerate(levels):
        own, (x, y) = DATA[DATA.a == level], ax.lines[place].get_data()
        close(rows(ax)[place], own[["x", "y"]])
        assert (x.min(), x.max()) == (own.x.min(), own.x.max())
        new = np.column_stack([x, np.tile(np.eye(len(levels))[place], (len(x), 1))])
        close(y, new @ beta)
        leverages = np.sum(new @ np.linalg.inv(design.T @ design) * new, axis=1)
        for kind, more in (("confidence", 0), ("prediction", 1)):
            margins = stats.t.ppf(0.95, df) * np.sqrt(ssr / df * (leverages + more))
            close(bands(ax, kind)[place], np.transpose([y - margins, y + margins]))


@pytest.mark.filterwarnings("ignore::linmod.LinmodWarning")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_draws_its_own_predictions(name):
    data = frame().dropna()
    fit = ESTIMATORS[name](FORMULA, data)
    held = {"a": "q", "z": 5.0, "t": 50, "w": 1.5}
    if name == "absorbed":
        held |= {"b": data.b.iloc[0], "c": data.c.iloc[0]}
    at = {column: held[column] for column in held if column in Predictors(fit).cells.predictors}
    options = {"random_effects": False} if isinstance(fit, linmod.MixedLMResults) else {}
    for draw in (plots.effect, plots.fit):
        (ax,) = draw(fit, "x", at=at).axes
        x, y = ax.lines[0].get_data()
        new = pd.DataFrame({"x": x, "b": data.b.iloc[0], **held})
        close(y, fit.predict(new, **options))
        if "std_error" in fit.tidy():
            close(bands(ax, "confidence")[0], fit.get_prediction(new, **options).conf_int())
        else:
            assert not bands(ax, "confidence")
    levels = [data[factor] == held[factor] for factor in "abc" if factor in at]
    close(rows(ax)[0], data.loc[np.all(levels, axis=0), ["x", "y"]])


def test_an_average_over_groups_has_no_prediction_band():
    fit, levels = OLS("y ~ x + z + a", DATA).fit(cov_type="HC3"), sorted(set(DATA.a))
    (ax,) = plots.effect(fit, "x").axes
    x, y = ax.lines[0].get_data()
    shares = {name: 1 / len(levels) for name in fit.params.index if name.startswith("a[")}
    multiples = pd.DataFrame({"Intercept": 1.0, "x": x, "z": DATA.z.mean(), **shares})
    close(y, multiples @ fit.params)
    close(bands(ax, "confidence")[0], fit.t_test(multiples).conf_int())
    assert not bands(ax, "prediction")
    assert note(ax).startswith("Averaged over a.")
    assert bands(plots.effect(fit, "x", at={"a": "q"}).axes[0], "prediction")
    # The random slope's column is not among the fixed effects.
    mixed = linmod.MixedLM("y ~ x + (1 + z | g)", DATA).fit()
    assert not bands(plots.fit(mixed).axes[0], "prediction")


def test_an_average_is_taken_back_to_the_scale_of_the_response():
    data = DATA.assign(y=np.exp(DATA.y / 5))
    drawn = plots.effect(linmod.boxcox(OLS("y ~ x + a", data).fit()).refit(0), "x").axes[0]
    logs = plots.effect(OLS("log(y) ~ x + a", data).fit(), "x").axes[0]
    close(drawn.lines[0].get_ydata(), np.exp(logs.lines[0].get_ydata()))
    close(bands(drawn, "confidence"), np.exp(bands(logs, "confidence")))
    assert drawn.get_ylabel() == "Median y"


def test_a_fit_without_marginal_means_holds_a_factor_and_says_so():
    fit, commonest = linmod.Additive("y ~ s(x) + a", DATA).fit(), DATA.a.mode()[0]
    (ax,) = plots.effect(fit, "x").axes
    found = fit.get_prediction({"x": ax.lines[0].get_xdata(), "a": commonest})
    close(bands(ax, "prediction")[0], found.conf_int(obs=True))
    assert note(ax) == f"At a = {commonest}."
    with pytest.raises(linmod.OptionError, match="cannot average over 'a'"):
        plots.effect(fit, "x", at={"a": ["p", "q"]})


@pytest.mark.parametrize("weights", ["w", "1 / z"])
def test_a_prediction_band_follows_the_weights(weights):
    fit = linmod.WLS("y ~ z", DATA, weights).fit()
    (ax,) = plots.fit(fit).axes
    z = ax.lines[0].get_xdata()
    found = fit.get_prediction({"z": z}, weights=DATA.w.median() if weights == "w" else 1 / z)
    close(bands(ax, "prediction")[0], found.conf_int(obs=True))
    assert bool(ax.texts) == (weights == "w")


@pytest.mark.parametrize(
    ("formula", "options", "meant"),
    [
        ("y ~ a * x + z", {}, [("x", "a"), ("z", "")]),
        ("y ~ a * x + z", {"term": "a"}, [("a", "x")]),
        ("y ~ a * x + z", {"term": "x", "by": False}, [("x", "")]),
        ("y ~ a * x + z", {"term": "x", "at": {"a": "q"}}, [("x", "")]),
        ("y ~ a + x + z", {"by": "a"}, [("x", "a"), ("z", "a")]),
        ("y ~ x * (a + b)", {"term": "x"}, [("x", "a"), ("x", "b")]),
        ("y ~ x + I(x * z)", {}, [("x", "z")]),
        ("y ~ x * a * b", {}, [("x", "a"), ("x", "a")]),
    ],
)
def test_an_interaction_is_shown_when_there_is_one(formula, options, meant):
    assert panels(plots.effect(OLS(formula, DATA).fit(), **options)) == meant


def test_the_means_of_a_factor_are_joined():
    (ax,) = plots.effect(OLS("y ~ b * a", DATA).fit()).axes
    cells = DATA.pivot_table("y", "b", "a")
    close([line.get_ydata() for line in ax.lines], cells)
    assert [label.get_text() for label in ax.get_xticklabels()] == cells.columns.tolist()
    assert all(line.get_linestyle() != "None" for line in ax.lines)


def test_averaged_means_stand_at_their_own_levels():
    data = DATA.assign(a=DATA.a.map(dict(zip(sorted(set(DATA.a)), [30, 20, 10, 5], strict=False))))
    fit = OLS("y ~ C(a) * x + b", data).fit()
    (ax,) = plots.effect(fit, "a", at={"a": [30, 10], "x": [2, 1]}).axes
    for line, x in zip(ax.lines, [2, 1], strict=True):
        means = [fit.predict({"a": a, "x": x, "b": data.b.unique()}).mean() for a in (30, 10)]
        close(line.get_ydata(), means)


def test_a_simple_regression_on_two_values_has_a_numeric_axis():
    data = DATA.assign(x=np.where(DATA.index == 0, 19.0, 8.0))
    (ax,) = plots.fit(OLS("y ~ x", data).fit()).axes
    close(rows(ax)[0], data[["x", "y"]])


def test_dates_are_drawn_as_dates():
    data = DATA.assign(day=pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(DATA.t, "D"))
    fit = OLS("y ~ day + a", data).fit()
    (ax,) = plots.fit(fit, by=False).axes
    x, y = ax.lines[0].get_data()
    close(rows(ax)[0][:, 0], dates.date2num(data.day))
    each = [fit.predict({"day": dates.num2date(x), "a": level}) for level in set(data.a)]
    close(y, np.mean(each, axis=0))


def test_a_saved_fit_draws_an_effect_at_given_values(tmp_path):
    (fit := OLS("y ~ x * a", DATA).fit()).save(tmp_path / "fit.json")
    ax = plots.effect(linmod.load(tmp_path / "fit.json"), "x", at={"x": [2, 0, 1]}).axes[0]
    close(ax.lines[0].get_ydata(), fit.predict({"x": [0, 1, 2], "a": min(DATA.a)}))
    assert panels(plots.effect(linmod.load(tmp_path / "fit.json"), "a")) == [("a", "")]


def test_the_contours_of_a_surface_are_at_their_heights():
    fit = OLS("y ~ t + x * z + a", DATA).fit()
    ax = plots.surface(fit, at={"a": "q"}).axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "z")
    filled, points = ax.collections
    close(points.get_offsets(), DATA.loc[DATA.a == "q", ["x", "z"]])
    for path, *ends in zip(filled.get_paths(), filled.levels, filled.levels[1:], strict=False):
        x, z = path.vertices.T
        heights = fit.predict({"x": x, "z": z, "t": DATA.t.mean(), "a": "q"})
        assert heights.between(ends[0] - 1e-8, ends[1] + 1e-8).all()
    figure = plots.surface(fit, "z", "t", kind="3d")
    figure.canvas.draw()
    assert (figure.axes[0].get_ylabel(), figure.axes[0].get_zlabel()) == ("t", "y")


@pytest.mark.parametrize(
    ("draw", "options", "message"),
    [
        (plots.fit, {"x": "xx"}, "no predictor 'xx'. Did you mean 'x'"),
        (plots.fit, {"x": "x", "by": "x"}, "another predictor"),
        (plots.effect, {"at": {"x": []}}, "distinct values for 'x'"),
        (plots.effect, {"at": 3}, "must be a dict"),
        (plots.effect, {"term": "x", "at": {"a": "nowhere"}}, "nowhere"),
        (plots.surface, {}, "two different numeric predictors"),
    ],
)
def test_bad_options_are_explained(draw, options, message):
    with pytest.raises(linmod.LinmodError, match=message):
        draw(OLS("y ~ x + a", DATA).fit(), **options)


def test_each_of_many_curves_covers_its_own_rows():
    fit = OLS("y ~ x + g", DATA).fit()
    lines = plots.fit(fit, "x").axes[0].lines
    assert len(lines) > 12
    for line, (level, own) in zip(lines, DATA.groupby("g").x, strict=True):
        x, y = line.get_data()
        close(x[[0, -1]], [own.min(), own.max()])
        close(y, fit.predict(pd.DataFrame({"x": x, "g": level})))
