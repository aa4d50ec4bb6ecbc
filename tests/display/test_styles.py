"""The headings and numbers of printed tables, what a notebook shows, and hints."""

import re

import numpy as np
import pytest

import linmod
from linmod.display import numbers
from tests.estimators import ESTIMATORS, FORMULA, frame

WAGES = linmod.datasets.load("wages")
FIT = linmod.OLS("wage ~ education + age + occupation", WAGES).fit()


def flat(printable):
    return " ".join(str(printable).split())


def test_a_column_has_one_notation_and_loses_no_digits():
    rng = np.random.default_rng(0)
    for spread in np.repeat([0.5, 2, 6], 60):
        values = rng.normal(size=5) * 10 ** (rng.normal(0, 3) + rng.uniform(-spread, spread, 5))
        cells = numbers.column(values)
        assert len({"e" in cell for cell in cells}) == 1
        assert list(map(float, cells)) == pytest.approx(values, rel=5.01e-4, abs=0)
        if np.ptp(np.log10(np.abs(values))) < 2:
            assert len({len(cell.partition("e")[0].partition(".")[2]) for cell in cells}) == 1


def test_rounding_error_does_not_set_the_decimals():
    assert numbers.column([1.5, 3e-17, np.nan]) == ["1.500", "0.000", "NaN"]
    assert numbers.column([0.0, np.inf]) == ["0", "inf"]


def test_tables_share_their_headings_and_frames_keep_their_names():
    smaller = FIT.update(". ~ . - occupation")
    tables = FIT.anova(), FIT.drop1(), linmod.anova_lm(smaller, FIT), linmod.Table(FIT.tidy())
    for table, name in zip(tables, ["PR(>F)", "PR(>F)", "Pr(>F)", "p_value"], strict=True):
        assert "p-value" in flat(table) and name not in flat(table)
        assert name in table and name in table.as_csv()
    assert float(FIT.summary().tables[1].data[2][4]) == pytest.approx(FIT.pvalues.iloc[1], 0.05)


@pytest.mark.parametrize(
    "make",
    [
        lambda f: linmod.WLS(f, WAGES, "age").fit(),
        lambda f: linmod.GLS(f, WAGES, linmod.AR1()).fit(reml=False),
        lambda f: linmod.RLM(f, WAGES).fit(),
        lambda f: linmod.QuantReg(f, WAGES).fit(0.3, "ker"),
        lambda f: linmod.MixedLM(f"{f} + (1 | occupation)", WAGES).fit(reml=False),
        lambda f: linmod.Additive(f"{f} + s(age)", WAGES).fit(),
    ],
)
@pytest.mark.filterwarnings("ignore::linmod.InferenceWarning")
def test_a_comparison_has_a_title_and_names_its_models(make):
    fits = make("wage ~ union"), make("wage ~ union + education")
    table = linmod.anova_lm(*fits)
    assert isinstance(table, linmod.Table) and table.attrs["title"]
    for row, fit in enumerate(fits):
        assert f"Row {row} is {type(fit.model).__name__}: {fit.formula}" in flat(table)


def test_cross_validation_states_its_overall_error():
    table = linmod.cross_validate(FIT, 4)
    stated = re.search(r"mean squared error is ([\d.]+)", flat(table))[1]
    assert float(stated) == pytest.approx(table.sse.sum() / FIT.nobs, 1e-3)


def test_a_quantile_is_not_printed_as_a_mean():
    found = linmod.QuantReg("wage ~ age", WAGES).fit(0.9).get_prediction(WAGES[:2])
    assert "Predicted 0.9 quantile" in flat(found) and "mean" not in flat(found).lower()
    assert "0.9 quantile" in flat(found.summary_frame()) and "mean" in found.summary_frame()
    assert "Predicted mean" in flat(FIT.get_prediction(WAGES[:2]))


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.filterwarnings("ignore::linmod.RankWarning", "ignore::linmod.InferenceWarning")
def test_a_notebook_shows_the_coefficients_and_errors_name_public_classes(name):
    fit = ESTIMATORS[name](FORMULA, frame())
    assert "scale(z)" in fit._repr_html_() and "<table" in fit._repr_html_()
    with pytest.raises(AttributeError, match=r"Use \.params"):
        _ = fit.coef
    for call in (fit.glance, fit.predict, fit.update):
        with pytest.raises(linmod.ArgumentError, match=rf"^{call.__name__}\(\)"):
            call(1, 2, 3, 4)


def test_a_notebook_shows_a_long_table_in_part_and_keeps_text_as_text():
    data = WAGES.assign(g=[f"<b>{k % 100}" for k in range(len(WAGES))])
    html = linmod.OLS("wage ~ g", data).fit()._repr_html_()
    assert "the other 40 rows" in html and "<b>" not in html


@pytest.mark.parametrize(
    ("mistake", "hint"),
    [
        (lambda: linmod.OLS("wage ~ age", WAGES, weights="age"), r"^OLS\(\).*use WLS"),
        (lambda: FIT.model.fit(weights="age"), r"^fit\(\).*as in WLS"),
        (lambda: FIT.model.fit(cov_type="robust"), '"HC3"'),
        (lambda: FIT.predict({"age": [3]}), "no column 'education'. Its columns are 'age'.$"),
        (lambda: FIT.predict(newdata=WAGES), "first, with no name"),
        (lambda: FIT.conf_int(level=0.9), "Give alpha"),
        (lambda: FIT.sigma, "square root of .scale"),
        (lambda: FIT.confint, "Use .conf_int"),
        (lambda: linmod.lm, r"Use OLS\(formula, data\)"),
        (lambda: linmod.Ols, "Did you mean 'OLS'"),
        (lambda: linmod.Lasso("wage ~ age", WAGES, standardise=True), r"^Lasso\(\)"),
        (
            lambda: linmod.OLS("wage ~ age", linmod.Chunks(lambda: [WAGES])).fit().nothing,
            "^'RegressionResults' object",
        ),
    ],
)
def test_hints(mistake, hint):
    with pytest.raises((linmod.LinmodError, AttributeError), match=hint):
        mistake()
