"""Options that concern rows, and statsmodels' spellings."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf

import linmod
from tests.mixed.cases import fitted, grouped, real
from tests.support import close

pytestmark = pytest.mark.usefixtures("one_search")

SLOPES = "y ~ x + (1 + x | g)"


def same(first, second):
    close(first.tidy(), second.tidy(), 1e-6)
    close(first.cov_re, second.cov_re, 1e-7)
    close([first.llf, first.bic, first.scale], [second.llf, second.bic, second.scale], 1e-8)


def test_frequencies_are_repeated_rows():
    data, formula = grouped(), "y ~ x + (scale(x) | g)"
    fit = fitted(formula, data, weights="w", freq_weights="f")
    repeated = fitted(formula, data.loc[data.index.repeat(data.f)], weights="w")
    same(fit, repeated)
    assert fit._details.factors[0].sizes == repeated._details.factors[0].sizes


def test_rows_left_out_are_deleted_rows():
    data = grouped().set_axis(np.arange(150)[::-1])
    data.loc[[3, 4], "g"], data.loc[[4, 9], "z"], data.loc[20, "y"] = None, np.nan, np.nan
    data.loc[data.g == "g01", "w"] = 0
    before, formula = data.copy(), "y ~ x + (z | g)"
    fit = fitted(formula, data, weights="w", subset="k > 0")
    kept = data.dropna().query("k > 0 and w > 0")
    same(fit, fitted(formula, kept, weights="w"))
    assert fit.resid.index.equals(kept.index)
    assert "g01" not in fit.random_effects
    assert data.equals(before)
    counts = linmod.MixedLM(formula, data)._specification.sample.rows.missing_by_variable
    assert counts == {"y": 1, "g": 2, "z": 2}
    with pytest.raises(linmod.DataError, match="g is missing in 2 rows"):
        linmod.MixedLM("x ~ (1 | g)", data, missing="raise")


def test_aliased_columns_polars_and_no_fixed_terms():
    data = grouped()
    plain = fitted("y ~ x + (1 | g)", data)
    with pytest.warns(linmod.RankWarning, match="aliased"):
        fit = linmod.MixedLM("y ~ x + I(2*x + 1) + (1 | g)", data).fit()
    close(fit.tidy().iloc[:2], plain.tidy(), 1e-6)
    close([fit.llf, fit.aic], [plain.llf, plain.aic])
    assert fit.anova(1).df.tolist() == [1, 0]
    assert "aliased" in str(fit.summary())
    same(fitted("y ~ x + (1 | g)", pl.DataFrame(data.to_dict("list"))), plain)
    empty = fitted("y ~ 0 + (1 | g)", data)
    close(empty.llf, fitted("y ~ 0 + (1 | g)", data, False).llf)
    assert np.isfinite(empty.get_prediction(data).summary_frame()).all(axis=None)


def test_pickling():
    data = grouped()
    fit = fitted("y ~ x + (1 | g) + (1 | k)", data)
    restored = pickle.loads(pickle.dumps(fit))
    assert str(restored.summary()) == str(fit.summary())
    close(*(each.get_prediction(data).summary_frame() for each in (restored, fit)))


@pytest.mark.filterwarnings("ignore:::statsmodels")
def test_a_statsmodels_script():
    data = real("sleepstudy")
    own, peer = (
        api.mixedlm("Reaction ~ Days", data, groups=data["Subject"], re_formula="~Days").fit(
            reml=False, method=["lbfgs"]
        )
        for api in (linmod, smf)
    )
    # statsmodels stops its search early.
    for name in ("fe_params", "bse_fe", "fittedvalues"):
        pd.testing.assert_series_equal(getattr(own, name), getattr(peer, name), rtol=1e-3)
    pd.testing.assert_frame_equal(own.cov_re, peer.cov_re, rtol=1e-2)
    pd.testing.assert_series_equal(own.random_effects[308], peer.random_effects[308], rtol=1e-2)
    pd.testing.assert_frame_equal(
        own.random_effects_cov[308], peer.random_effects_cov[308], rtol=1e-2
    )
    assert own.bse_re.index.equals(peer.bse_re.index)
    close(own.bse_re, peer.bse_re * np.sqrt(peer.scale), 0.2)
    for name in ("llf", "aic", "bic", "scale", "k_fe", "k_re", "df_resid", "nobs"):
        close(getattr(own, name), getattr(peer, name), 1e-3)
    assert (own.method, own.model.group_labels) == (peer.method, list(peer.model.group_labels))
    close(own.predict(data), own.fittedvalues)


@pytest.mark.filterwarnings("ignore:::statsmodels")
def test_variance_components_as_statsmodels_gives_them():
    data, options = real("pastes"), {"re_formula": "1", "vc_formula": {"cask": "0 + C(cask)"}}
    own, peer = (
        api.mixedlm("strength ~ 1", data, groups="batch", **options).fit() for api in (linmod, smf)
    )
    close(own.vcomp, peer.vcomp, 1e-2)
    pd.testing.assert_frame_equal(own.cov_re, peer.cov_re, rtol=1e-2)
    pd.testing.assert_series_equal(own.random_effects["A"], peer.random_effects["A"], rtol=1e-2)

    data = grouped()
    components = {"g": "0 + C(g)", "slope": "0 + C(k):z"}
    crossed = linmod.mixedlm("y ~ x", data, groups=np.ones(150), vc_formula=components).fit()
    close(crossed.llf, fitted("y ~ x + (1 | g) + (0 + z | k)", data).llf)
    assert crossed.cov_re.shape == (0, 0)
    # New rows need not repeat the one group that they are all in.
    close(crossed.predict(data), crossed.fittedvalues)
    assert own.variance_components().term.tolist() == ["Intercept", "Intercept", ""]
    assert "batch: Intercept" in str(own.summary())


def test_arrays():
    data = grouped()
    data.loc[5, "x"] = np.nan
    x, groups = linmod.add_constant(data.x.to_numpy()), data.g.to_numpy()
    fit, plain = linmod.MixedLM(data.y.to_numpy(), x, groups, x).fit(), fitted(SLOPES, data)
    same(fit, plain)
    assert isinstance(fit.fe_params, np.ndarray)
    close(fit.predict(x, groups=groups, exog_re=x), plain.predict(data))
    close(fit.predict(x, random_effects=False), plain.predict(data, random_effects=False))
    with pytest.raises(linmod.OptionError, match="pass exog_re="):
        fit.predict(x, groups=groups)


def test_groups_that_only_share_a_columns_name():
    data = grouped()
    fit = linmod.mixedlm("y ~ x", data, groups=data.k // 2).fit()
    with pytest.warns(linmod.DataWarning, match="comes without 'groups='"):
        close(fit.predict(data), fit.predict(random_effects=False))
    close(fit.predict(data, groups=data.k // 2), fit.fittedvalues)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (SLOPES, {"groups": "g"}, "groups= does not apply"),
        ("y ~ x", {"re_formula": "~x"}, "pass groups="),
        ("y ~ x", {"groups": [1, 2]}, "one value for each row"),
        ("y ~ x", {"groups": "g", "re_formula": 1}, "takes text"),
        ("y ~ x", {"groups": "g", "exog_re": np.ones(3)}, "a row for each"),
        ("y ~ x", {"groups": "g", "vc_formula": {"a": "C(a)"}}, "without an intercept"),
        ("y ~ x", {"group": "g"}, "Did you mean 'groups'"),
    ],
)
def test_wrong_arguments(formula, options, message):
    with pytest.raises(linmod.LinmodError, match=message):
        linmod.MixedLM(formula, grouped(), **options)
