"""What holds for the results of every estimator."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import polars
import pytest

import linmod
from tests.estimators import ESTIMATORS, FORMULA, frame
from tests.support import close

pytestmark = [
    pytest.mark.parametrize("name", ESTIMATORS),
    pytest.mark.filterwarnings("ignore::linmod.RankWarning", "ignore::linmod.InferenceWarning"),
]


@cache
def fitted(name):
    return ESTIMATORS[name](FORMULA, frame())


def test_results_by_row_keep_the_labels_and_add_up(name):
    fit, used = fitted(name), frame().dropna()
    assert fit.resid.index.equals(used.index) and fit.fittedvalues.index.equals(used.index)
    close(fit.fittedvalues + fit.resid, used.y)
    close(fit.predict(), fit.fittedvalues, 0)
    close(fit.score(frame()).sse, np.sum(fit.resid**2))
    assert fit.nobs == (used.f.sum() if name == "WLS" else len(used))


def test_a_new_row_is_predicted_as_it_was_fitted(name):
    fit, data = fitted(name), frame().drop(columns="y")
    predictions = fit.predict(data)
    assert predictions.index.equals(data.index) and predictions.isna().equals(data.x.isna())
    close(predictions.dropna(), fit.fittedvalues)
    close(fit.predict(data.iloc[[8]]), predictions.iloc[8])
    close(fit.predict(polars.from_pandas(data)), predictions)
    chunks = linmod.Chunks(lambda: (data[:40], data[40:]))
    close(fit.predict(chunks).compute(), predictions)
    if (
        hasattr(fit, "get_prediction")
        and not hasattr(fit, "transformation")
        and name != "both sides"
    ):
        lazy, whole = (fit.get_prediction(new).summary_frame() for new in (chunks, data))
        pd.testing.assert_frame_equal(lazy.compute(), whole)
    with pytest.raises(linmod.DataError, match="level 'new'"):
        fit.predict(data.assign(a="new"))
    assert fit.predict(data.assign(a="new"), unseen="nan").isna().all()
    with pytest.raises(linmod.DataError, match="no column 'z'"):
        fit.predict(data.drop(columns="z"))


def test_the_summary_and_the_frames_agree(name):
    fit = fitted(name)
    close(fit.tidy()["estimate"], fit.params, 0)
    assert fit.tidy().index.tolist() == fit.params.index.tolist()
    assert len(fit.glance()) == 1 and fit.glance()["nobs"].item() == fit.nobs
    text = " ".join(str(fit.summary()).split())
    assert "1 row dropped for missing values (x: 1" in text and "NOT CONVERGED" not in text
    assert "<table" in fit.summary().as_html()
    if hasattr(fit, "bse"):
        assert np.isnan(fit.params["I(2 * x)"]) and "I(2 * x) is aliased" in text
        close(fit.bse**2, np.diag(fit.cov_params()))
        close(fit.conf_int(), fit.tidy()[["lower", "upper"]], 0)
        close(fit.t_test("scale(z)").pvalue, fit.pvalues["scale(z)"])


def test_results_never_change_and_neither_do_the_data(name):
    data = frame()
    fit, expected = ESTIMATORS[name](FORMULA, data), fitted(name)
    pd.testing.assert_frame_equal(data, frame())
    data.loc[:, ["x", "y", "w"]], data.loc[:, "g"] = 1.0, "g00"
    for values in (fit.params, fit.fittedvalues):
        values.iloc[:] = 0.0
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert str(each.summary()) == str(expected.summary())
        close(each.resid, expected.resid, 0)


def test_the_units_and_origin_of_a_predictor_do_not_matter(name):
    moved = frame().assign(x=lambda d: 1e4 * (d.x + 300))
    # Iterations stop on the scale of the standard errors, and so not at the same last digit.
    close(ESTIMATORS[name](FORMULA, moved).fittedvalues, fitted(name).fittedvalues, 1e-6)


def test_mistakes_get_linmods_errors(name):
    with pytest.raises(linmod.DataError, match="no column 'xx'. Did you mean 'x'"):
        ESTIMATORS[name]("y ~ xx + a", frame())
    with pytest.raises(linmod.DataError, match="x is infinite"):
        ESTIMATORS[name]("y ~ x + a", frame().fillna(np.inf))
    with pytest.raises(linmod.ArgumentError, match="no option 'unsen'"):
        fitted(name).predict(frame(), unsen="nan")


def test_diagnostics_take_least_squares_only(name):
    fit = fitted(name)
    if hasattr(type(fit), "get_influence"):
        assert 0 < linmod.diagnostics.jarque_bera(fit).pvalue < 1
    else:
        with pytest.raises(linmod.InferenceError, match="least squares only"):
            linmod.diagnostics.jarque_bera(fit)


def refitted(name, data):
    """The estimator on other data, where a refit keeps what the first fit chose."""
    if name.startswith(("boxcox", "stabilized", "box_tidwell")):
        return fitted(name).update(data=data)
    return ESTIMATORS[name](FORMULA, data)


def test_update_takes_a_subset(name):
    fit, data = fitted(name), frame()
    if name == "restricted":
        with pytest.raises(linmod.InferenceError, match="Update first, then restrict"):
            fit.update(subset="t < 70")
        return
    smaller = fit.update(subset=np.arange(90) < 70)
    assert type(smaller) is type(fit) and "20 rows outside the subset" in " ".join(
        str(smaller.summary()).split()
    )
    close(smaller.fittedvalues, refitted(name, data[:70]).fittedvalues, 1e-7)
    close(fit.update().fittedvalues, fit.fittedvalues, 1e-9)


def test_update_takes_weights(name):
    fit, weights = fitted(name), np.where(np.arange(90) < 70, frame().w, 0)
    if name in ("restricted", "GLS"):
        with pytest.raises(linmod.LinmodError, match="then restrict|weights and a known sigma"):
            fit.update(weights=weights)
        return
    weighted = fit.update(weights=weights)
    close(weighted.fittedvalues, fit.update(subset=weights > 0, weights="w").fittedvalues, 1e-7)
    assert "20 rows dropped for zero weight" in " ".join(str(weighted.summary()).split())
    assert not np.allclose(weighted.fittedvalues, fit.update(weights=weights**2).fittedvalues)


def test_augment_sets_the_values_beside_old_and_new_rows(name):
    fit, data = fitted(name), frame()
    close(fit.augment()["resid"], fit.resid)
    for rows in (data, data.reset_index(drop=True)):
        table = fit.augment(data=rows)
        assert table["secret"].equals(rows["secret"])
        close(table["fitted"].dropna(), fit.fittedvalues)
        close((table["fitted"] + table["resid"]).dropna(), data.dropna()["y"])
