"""Refits with another subset or other weights. The contract test has what holds for all."""

import numpy as np
import pytest

import linmod
from tests.support import close, random_frame

DATA = random_frame(3, 60)
FIRST = np.arange(60) < 40


def test_weights_turn_ols_into_wls_with_the_same_covariance():
    fit = linmod.OLS("y ~ x + a", DATA).fit(cov_type="HC3").update(". ~ . + z", weights="1 / w")
    assert type(fit.model) is linmod.WLS
    close(fit.bse, linmod.WLS("y ~ x + a + z", DATA, "1 / w").fit(cov_type="HC3").bse)


def test_a_new_subset_takes_the_place_of_the_old():
    fit = linmod.OLS("y ~ x", DATA, subset=FIRST).fit()
    close(fit.update(subset=~FIRST).params, linmod.OLS("y ~ x", DATA[40:]).fit().params)
    assert fit.update(data=DATA[:50], subset="x > 0").nobs == (DATA.x[:50] > 0).sum()


@pytest.mark.parametrize(
    "make",
    [
        lambda y, x, g: linmod.OLS(y, x),
        lambda y, x, g: linmod.RLM(y, x),
        lambda y, x, g: linmod.MixedLM(y, x, g),
        lambda y, x, g: linmod.GLS(y, x, linmod.AR1(groups=g)),
    ],
)
@pytest.mark.filterwarnings("ignore::linmod.InferenceWarning")
def test_models_of_arrays(make):
    arrays = DATA.y.to_numpy(), linmod.add_constant(DATA[["x", "z"]].to_numpy()), np.array(DATA.a)
    fit = make(*arrays).fit()
    close(fit.update(subset=FIRST).params, make(*(each[:40] for each in arrays)).fit().params, 1e-7)
    with pytest.raises(linmod.ArgumentError, match="not from arrays"):
        fit.update(". ~ . + w")


def test_partitions():
    chunks = linmod.Chunks(lambda: (DATA[:25], DATA[25:]))
    fit = linmod.OLS("y ~ x + a", chunks).fit().update(subset="z > 0.2", weights="w")
    close(fit.bse, linmod.WLS("y ~ x + a", DATA, "w", subset="z > 0.2").fit().bse)


def test_clusters_given_for_the_rows_used_cannot_follow_another_subset():
    model = linmod.OLS("y ~ x", DATA, subset=FIRST)
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": np.array(DATA.g[:40])})
    with pytest.raises(linmod.OptionError, match="groups was given by position"):
        fit.update(subset=FIRST[::-1])


def test_options_of_the_fit_are_kept():
    data = DATA.assign(y=np.exp(DATA.y / 10))
    quantile = linmod.QuantReg("y ~ x", data).fit(0.3, "ker", "epa", "bofinger")
    assert "Epanechnikov kernel, Bofinger" in str(quantile.update(subset=FIRST).summary())
    assert linmod.Lasso("y ~ x + z", data).fit(0.01).update(subset=FIRST).alpha == 0.01
    both = linmod.transform_both_sides(linmod.OLS("y ~ x", data).fit(), lmbda=0.5)
    assert both.update(". ~ . + z").lmbda == 0.5
    ace = linmod.ace("y ~ x + z + w", data, monotone="y", linear=["x", "z"]).update(
        "log(.) ~ . - z"
    )
    assert ace.tidy()["kind"].to_dict() == {"x": "linear", "w": "smooth"}
    assert "log(y) monotone" in " ".join(str(ace.summary()).split())


@pytest.mark.parametrize("in_chunks", [False, True])
def test_the_variables_in_an_option_keep_the_values_that_they_had(in_chunks):
    data = linmod.Chunks(lambda: (DATA[:25], DATA[25:])) if in_chunks else DATA
    least, power = 0.2, 1
    fit = linmod.WLS("y ~ x + a", data, "w ** power", subset="z > least").fit()
    least, power = 0.5, -2
    for again in (fit.update(), fit.update(data=DATA), linmod.stepwise(fit, keep="x + a").best):
        close(again.params, fit.params)
    expected = linmod.WLS("y ~ x + a", DATA[DATA.z > least], "w").fit()
    close(fit.update(subset="z > least").params, expected.params)
    assert power == -2


def test_a_series_that_is_matched_to_renumbered_rows_gets_a_warning():
    renumbered = DATA.sort_values("x").reset_index(drop=True)
    clustered = linmod.OLS("y ~ x", DATA).fit(cov_type="cluster", cov_kwds={"groups": DATA.g})
    for fit in (clustered, linmod.WLS("y ~ x", DATA, 1 / DATA.w).fit()):
        close(fit.update(data=DATA.sort_values("x")).bse, fit.bse)
        with pytest.warns(linmod.DataWarning, match="rows with the same label now differ"):
            fit.update(data=renumbered)


def test_a_selected_model_keeps_the_rows_of_the_search():
    data = DATA.assign(noise=np.where(FIRST, np.cos(np.arange(60)), np.nan))
    for given in (data, linmod.Chunks(lambda: (data[:25], data[25:]))):
        best = linmod.stepwise(linmod.OLS("y ~ x + noise", given), criterion="bic").best
        assert best.terms == ["x"] and best.update().nobs == 40
