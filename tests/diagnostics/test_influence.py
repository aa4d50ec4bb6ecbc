from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import linmod
from linmod import GLS, OLS, WLS
from linmod.diagnostics.cooks import muller_mok
from tests.support import ESTIMATORS, close, error_covariance, make, random_frame, six_digits

BASEBALL = Path(__file__).parents[3] / "shared/data/baseball.csv"


@pytest.mark.filterwarnings("ignore::linmod.RankWarning")
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("terms", ["t*b + offset(z)", "x + I(2*x) + g", "0 + x + z"])
def test_every_measure_equals_deleting_the_row(estimator, terms):
    data = random_frame(0, 46).set_axis([f"row {k}" for k in range(46)])
    data.iloc[5, data.columns.get_loc("y")] = np.nan
    sigma = error_covariance(estimator, data)
    fit = make(estimator, f"y ~ {terms}", data).fit()
    found, kept = fit.get_influence(), fit.params.notna().to_numpy()
    covariance = fit.cov_params().loc[kept, kept].to_numpy()
    for place, label in list(enumerate(fit.resid.index))[::4]:
        refit = GLS(f"y ~ {terms}", data, sigma, subset=data.index != label).fit()
        change, ratio = (fit.params - refit.params).to_numpy(), np.sqrt(refit.scale / fit.scale)
        row = data.loc[[label]]
        prediction = fit.get_prediction(row, weights=1)
        moved = prediction.predicted_mean[0] - refit.predict(row).item()
        shifted = GLS(f"y ~ {terms} + own", data.assign(own=1 * (data.index == label)), sigma).fit()
        close(found.dfbeta[place], change, atol=1e-11)
        close(found.params_not_obsi[place], refit.params, atol=1e-11)
        close(found.dfbetas[place], change / fit.bse / ratio, atol=1e-11)
        close(found.sigma2_not_obsi[place], refit.scale)
        close(found.resid_press[place], row.y.item() - refit.predict(row).item())
        close(found.resid_studentized_external[place], shifted.tvalues["own"])
        close(found.resid_studentized_internal[place], shifted.tvalues["own"] * ratio)
        close(found.dffits[0][place], moved / prediction.se_mean[0] / ratio)
        close(
            found.cooks_distance[0][place],
            change[kept] @ np.linalg.solve(covariance, change[kept]) / fit.rank,
            1e-8,
        )
        close(
            found.cov_ratio[place],
            np.linalg.det(refit.cov_params().loc[kept, kept]) / np.linalg.det(covariance),
            1e-8,
        )
    assert found.summary_frame().index.equals(fit.resid.index)


def test_weighted_influence(small):
    found = WLS("y ~ x", small, "w").fit().get_influence()
    six_digits([found.hat_matrix_diag[10], found.cooks_distance[0][10]], [0.524851, 1.82179])


def test_statsmodels_gives_the_same():
    model = OLS("y ~ x + a", random_frame(1, 30))
    fit, peer = (
        model.fit(),
        sm.OLS(model.endog, pd.DataFrame(model.exog, columns=model.exog_names)).fit(),
    )
    found, expected = fit.get_influence(), peer.get_influence()
    pd.testing.assert_frame_equal(found.summary_frame(), expected.summary_frame(), rtol=1e-9)
    close(tuple(found.cooks_distance), expected.cooks_distance)
    close(found.dffits[1], expected.dffits[1])
    for method in ("bonf", "sidak", "holm"):
        pd.testing.assert_frame_equal(
            *(f.outlier_test(method, order=True) for f in (fit, peer)), rtol=1e-9
        )


def test_frequency_weights_delete_one_observation():
    data = random_frame(2, 30)
    fit = WLS("y ~ x + a", data, "w", freq_weights="f").fit()
    repeated = WLS("y ~ x + a", data.loc[data.index.repeat(data.f)], "w").fit()
    for get in (
        lambda f: f.get_influence().summary_frame(),
        lambda f: f.get_influence().local_influence().direction,
        lambda f: f.outlier_test(),
        lambda f: f.partial_residuals(),
    ):
        close(get(fit), get(repeated).groupby(level=0).first(), atol=1e-12)


def test_a_gross_outlier_keeps_its_digits(small):
    data = small.assign(y=small.y.where(small.x != 5, 1e9))
    found = OLS("y ~ x", data).fit().get_influence()
    close(found.sigma2_not_obsi[4], OLS("y ~ x", small.drop(4)).fit().scale, rtol=1e-6)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_row_with_leverage_one(small, estimator):
    small.loc[2, "a"] = "alone"
    fit = make(estimator, "y ~ x + a", small).fit()
    with pytest.warns(linmod.InferenceWarning, match=r"Leverage is 1 in 1 row \(labelled 2\)"):
        found = fit.get_influence()
    table = found.summary_frame()
    assert table.loc[2].dropna().to_dict() == {"hat_diag": 1}
    assert np.isfinite(table.drop(2).to_numpy()).all()
    assert found.flagged().loc[2, "reason"] == "outlying in x"
    assert np.isnan(fit.press)


def test_mahalanobis_distance():
    data = random_frame(3)
    columns = data[["x", "z", "t"]] - data[["x", "z", "t"]].mean()
    expected = np.sqrt(
        np.diag(columns.to_numpy() @ np.linalg.inv(columns.cov()) @ columns.T.to_numpy())
    )
    close(OLS("y ~ x + z + t", data).fit().get_influence().mahalanobis, expected)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_local_influence_is_the_curvature_of_the_displacement(estimator):
    data = random_frame(4, 25)
    model, sigma = make(estimator, "y ~ x + z", data), error_covariance(estimator, data)
    fit, own_variances = model.fit(), 1 / np.diag(np.linalg.inv(sigma))
    local = fit.get_influence().local_influence()

    def curvature(direction, step=1e-5):
        moved = GLS("y ~ x + z", data, sigma + np.diag(step * direction * own_variances)).fit()
        return 2 * np.sum((model.wexog @ (moved.params - fit.params)) ** 2) / fit.scale_ml / step**2

    close(curvature(local.direction.to_numpy()), local.curvature, rtol=1e-4)
    close(curvature(np.eye(25)[3]), local.individual[3], rtol=1e-4)
    assert local.curvature >= local.individual.max()


@pytest.mark.parametrize(
    ("n", "slopes", "has_constant"), [(12, 1, True), (40, 4, True), (20, 2, False), (15, 0, True)]
)
def test_muller_and_moks_critical_value_by_simulation(n, slopes, has_constant):
    rng, runs, rank = np.random.default_rng(5), 6000, slopes + has_constant
    matrix = np.concatenate(
        [np.ones((runs, n, int(has_constant))), rng.normal(size=(runs, n, slopes))], 2
    )
    basis, errors = np.linalg.qr(matrix)[0], rng.normal(size=(runs, n, 1))
    squares, h = (errors - basis @ (basis.swapaxes(1, 2) @ errors))[..., 0] ** 2, (basis**2).sum(2)
    distances = squares * h / (1 - h) ** 2 / rank / (squares.sum(1, keepdims=True) / (n - rank))
    exceedances = (distances > muller_mok(n, rank, has_constant, 0.2)).sum(1)
    assert abs(exceedances.mean() - 0.2) < 3.5 * stats.sem(exceedances)


def test_kinds_of_residual_and_augment():
    data = random_frame(6).assign(fitted=lambda d: d.z)[3:]
    fit = WLS("y ~ log(fitted) + a", data, "w").fit()
    table, h = fit.augment(), fit.get_influence().hat_matrix_diag
    assert {"y", "fitted", "a", "w", "fitted_", "resid", "cooks_d"} <= set(table)
    assert table.index.equals(data.index)
    close(table[["fitted", "fitted_"]], np.transpose([data.z, fit.fittedvalues]))
    close(fit.residuals("standardized"), fit.resid * np.sqrt(data.w / fit.scale))
    close(fit.residuals("studentized"), fit.residuals("standardized") / np.sqrt(1 - h))
    close(fit.residuals("jackknife"), table.student_resid)
    close(np.sum(data.w * fit.residuals("deleted") ** 2), fit.press)


@pytest.mark.skipif(
    not BASEBALL.exists(), reason="the baseball salaries are not in this repository"
)
def test_the_baseball_salaries_of_su_yan_and_tsai():
    formula = (
        "log(salary) ~ I(runcr/yrs) + sqrt(run86) + pmin(pmax(yrs - 2, 0), 5) + pmax(yrs - 7, 0)"
    )
    found = OLS(formula, pd.read_csv(BASEBALL)).fit().get_influence()
    reasons = found.flagged().reason
    assert (reasons == "outlying in x").sum() == (reasons == "outlying in y").sum() == 11
    assert (reasons.index[reasons == "outlying in x, outlying in y"] + 1).tolist() == [92, 252]
    assert round(found.cooks_distance[0].max(), 4) == 0.0706


def test_ess_press_equals_leaving_each_row_out():
    data = random_frame(1, 30)
    fit = linmod.OLS("y ~ x + z", data).fit()
    matrix, response = np.column_stack([np.ones(30), data.x, data.z]), data.y.to_numpy()
    errors = [
        response[row] - matrix[row] @ np.linalg.lstsq(matrix[rest], response[rest], rcond=None)[0]
        for row, rest in enumerate(~np.eye(30, dtype=bool))
    ]
    close(fit.get_influence().ess_press, np.sum(np.square(errors)), rtol=1e-10)
    assert fit.model.endog_names == "y"


def test_long_data_in_several_threads():
    data = random_frame(0, 200_001)
    fit = WLS("y ~ x + a + offset(z)", data, "w").fit()
    found, roots = fit.get_influence(), np.sqrt(data.w.to_numpy())
    leverages = np.square(np.linalg.qr(fit.model.exog * roots[:, None])[0]).sum(axis=1)
    close(found.hat_matrix_diag, leverages)
    expected = roots * fit.resid / np.sqrt(fit.scale * (1 - leverages))
    np.testing.assert_allclose(found.resid_studentized_internal, expected, atol=1e-12)


def test_flagged_reports_the_dffits_rule():
    found = OLS("y ~ x + z", random_frame(4)).fit().get_influence()
    values, limit = found.dffits
    table = found.flagged()
    assert table.index[table.large_dffits].tolist() == np.flatnonzero(abs(values) > limit).tolist()
    assert len(found.flagged(dffits=1e-9)) == 80
    assert "large DFFITS" in set(found.flagged(dffits=1e-9).reason)


def test_internal_and_external_residuals():
    fit = OLS("y ~ x + z", random_frame(4)).fit()
    close(fit.residuals("internal"), fit.get_influence().resid_studentized_internal)
    close(fit.residuals("external"), fit.get_influence().resid_studentized_external)


def test_augment_keeps_every_row_and_column_that_it_is_given():
    data = random_frame(5).assign(fitted="mine")
    data.loc[3, "y"] = data.loc[4, "x"] = np.nan
    fit = OLS("log(y) ~ x + a", data).fit()
    given = data.sample(frac=1, random_state=0)
    table = fit.augment(data=given)
    pd.testing.assert_frame_equal(table[data.columns], given)
    close(table.fitted_, fit.predict(given))
    close(table.resid, np.log(given.y) - fit.predict(given))
    close(table.cooks_d, fit.augment().cooks_d.reindex(given.index))


def test_augment_gives_no_influence_for_other_rows_with_the_same_labels():
    fit, new = OLS("y ~ x + a", random_frame(5)).fit(), random_frame(6)
    table = fit.augment(data=new)
    assert list(table.columns) == [*new.columns, "fitted", "resid"]
    close(table.resid, new.y - fit.predict(new))
    assert list(fit.augment(data={"x": [1.0], "a": ["p"]})) == ["x", "a", "fitted"]
