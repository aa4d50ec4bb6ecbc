"""The search finds the highest peak, and refits pass on their doubts."""

import warnings

import numpy as np
import pandas as pd
import pytest

import linmod
from linmod import AR1, GLS, Exchangeable, MixedLM, VarByGroup, VarPower
from linmod.core.solver import solve
from linmod.estimators.gls.likelihood import Profile, working_columns
from tests.gls import dense
from tests.support import close, random_frame, real


def test_a_peak_inside_beats_an_end_where_the_likelihood_has_no_limit():
    model = GLS("size ~ herd + period", real("lme4::cbpp"), Exchangeable(groups="incidence"))
    fit = model.fit(reml=False)
    close([fit.sigma.rho, fit.llf], [-0.01426, -188.5714], 0, 5e-5)
    assert not fit.on_boundary and "it has no peak" in str(fit.summary())
    close(model.fit().drop1().aic, [385.143, 383.146, 388.041], 0, 5e-4)


@pytest.mark.parametrize("order", ["abc", "bca", "cab"])
@pytest.mark.parametrize("reml", [True, False])
def test_a_common_mean_follows_the_right_group(order, reml):
    """Each group that the mean might follow makes a peak, however many rows there are."""
    rng, sizes = np.random.default_rng(0), [150, 200, 110]
    y = np.repeat([0, 10, 25], sizes) + np.repeat([1, 1, 0.05], sizes) * rng.normal(size=460)
    data = pd.DataFrame({"y": y, "g": np.repeat(list(order), sizes)})
    fit = GLS("y ~ 1", data, VarByGroup(groups="g")).fit(reml=reml)
    means = np.linspace(-1, 26, 2701)
    deviances = sum(
        len(own) * np.log(np.square(own.to_numpy()[:, None] - means).mean(axis=0))
        for _, own in data.groupby("g").y
    )
    close(fit.params, means[deviances.argmin()], 0, 0.01)


def scanned(y, x, matrices, reml):
    """The log-likelihood under each covariance matrix."""
    factors = np.linalg.cholesky(matrices)
    triangles = np.linalg.qr(np.linalg.solve(factors, np.column_stack([x, y])[None]), mode="r")
    logs, df = 2 * np.log(np.abs(np.diagonal(triangles, 0, 1, 2))), len(y) - reml * x.shape[1]
    deviances = df * (np.log(2 * np.pi / df) + logs[:, -1] + 1) + reml * logs[:, :-1].sum(axis=1)
    return -deviances / 2 - np.log(np.diagonal(factors, 0, 1, 2)).sum(axis=1)


SMALL = """
    mtcars iris airquality attitude cars faithful swiss trees women USArrests LifeCycleSavings rock
    stackloss longley quakes Orange Loblolly ChickWeight Theoph esoph DNase Indometh Puromycin
    attenu beaver1 freeny morley pressure randu USJudgeRatings MASS::Animals MASS::Boston
    MASS::cats MASS::cement MASS::crabs MASS::hills MASS::mammals MASS::UScrime MASS::whiteside
    MASS::Cars93 beaver2 Seatbelts infert MASS::anorexia MASS::birthwt MASS::cabbages MASS::cpus
    MASS::Cushings MASS::forbes MASS::GAGurine MASS::geyser MASS::gilgais MASS::leuk MASS::mcycle
    MASS::Melanoma MASS::menarche MASS::muscle MASS::nlschools MASS::ships MASS::petrol MASS::phones
    MASS::Pima.tr MASS::Rabbit MASS::road MASS::rotifer MASS::Rubber MASS::Sitka MASS::Skye
    MASS::steam MASS::stormer MASS::survey MASS::topo MASS::UScereal MASS::wtloss carData::Davis
    carData::Duncan carData::Prestige carData::Angell carData::Anscombe carData::Chirot
    carData::Ericksen carData::Freedman carData::Ginzberg carData::Highway1 carData::Leinhardt
    carData::Ornstein carData::Robey carData::Sahlins carData::States carData::UN boot::calcium
    boot::catsM boot::nuclear boot::urine robustbase::starsCYG robustbase::delivery robustbase::hbk
    robustbase::salinity robustbase::aircraft wooldridge::kielmc
""".split()  # noqa: SIM905


@pytest.mark.parametrize("place", range(len(SMALL)), ids=SMALL)
def test_no_scan_finds_a_higher_peak(place):
    numbers = real(SMALL[place]).select_dtypes("number").dropna()
    y, x = numbers[numbers.nunique().nlargest(2).index].iloc[:: 1 + len(numbers) // 40].T.to_numpy()
    i, reml = np.arange(len(y)), bool(place % 2)
    data = pd.DataFrame({"y": y, "x": x, "g": i * i % 7 // 2, "v": x - x.min() + x.std() / 9})
    rhos, powers = np.linspace(-0.95, 0.95, 39), np.linspace(-4, 4, 33)
    lags, least = np.abs(i - i[:, None]), -1 / (data.g.value_counts().max() - 1)
    v, is_high = data.v.to_numpy() / data.v.median(), (data.g > 0).to_numpy()
    families = [
        (AR1(), [rho**lags for rho in rhos]),
        (
            Exchangeable(groups="g"),
            [
                dense.exchangeable(data, r)
                for r in least + (1 - least) * np.geomspace(1e-3, 0.98, 40)
            ],
        ),
        (VarPower(covariate="v"), [np.diag(v ** (2 * power)) for power in powers]),
        (VarByGroup(groups="g > 0"), [np.diag(np.exp(2 * power * is_high)) for power in powers]),
        (
            AR1() * VarPower(covariate="v"),
            [dense.scaled(r**lags, v**p) for r in rhos[::4] for p in powers[4:-4:3]],
        ),
    ]
    for sigma, matrices in families:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", linmod.InferenceWarning)
            fit = GLS("y ~ x", data, sigma).fit(reml=reml)
        heights = scanned(y, fit.model.exog, np.array(matrices), reml)
        if "it has no peak" in str(fit.summary()):
            heights = heights[1:-1][(heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:])]
        assert fit.converged and fit.llf >= heights.max() - 1e-6, sigma


def test_a_narrow_peak_with_a_higher_twin():
    """With rho near 1, the fit turns on how nearly the power of v can mimic a straight line."""
    houses = real("wooldridge::kielmc").dropna()
    v = houses.area - houses.area.min() + houses.area.std() / 10
    data = houses.assign(v=v, g=houses.y81nrinc)
    fit = GLS("larea ~ area", data, AR1(groups="g") * VarPower(covariate="v")).fit(reml=False)
    g, places = data.g.to_numpy(), data.groupby("g").cumcount().to_numpy()
    correlations = (g == g[:, None]) * np.tanh(9.36) ** np.abs(places - places[:, None])
    matrices = [dense.scaled(correlations, v.to_numpy() ** p) for p in np.linspace(0.98, 1.02, 9)]
    heights = scanned(data.larea, fit.model.exog, np.array(matrices), False)
    assert fit.converged and fit.llf >= heights.max() > 1133


def test_a_narrow_ridge_is_followed_to_the_boundary():
    """The rows are sorted, so rho goes to 1, where any power but zero costs without limit."""
    cities = real("carData::Angell").iloc[::2]
    data = cities.assign(v=cities.mobility - cities.mobility.min() + cities.mobility.std() / 9)
    fits = []
    for sigma in (AR1(), AR1() * VarPower(covariate="v")):
        with pytest.warns(linmod.InferenceWarning, match="on the boundary"):
            fits.append(GLS("hetero ~ mobility", data, sigma).fit())
    close(fits[1].llf, fits[0].llf, 0, 1e-5)
    assert "it has no peak" not in str(fits[1].summary())


def test_refits_pass_on_their_doubts():
    data = dense.panel(16, kept=1)
    sigma = Exchangeable(groups="g")
    fit = GLS("y ~ x", data, sigma).fit(reml=False)
    with pytest.warns(linmod.InferenceWarning, match="refit for g: .*on the boundary"):
        assert "refit for g" in str(fit.add1("g + z"))
    with pytest.warns(
        linmod.InferenceWarning, match="refit for g: Its figures are NaN. The data say"
    ):
        assert np.isnan(GLS("y ~ x", data, sigma).fit().add1("g + z").F.g)
    with pytest.warns(linmod.InferenceWarning, match="on the boundary"):
        larger = fit.update(". ~ . + g")
    with pytest.warns(linmod.InferenceWarning, match="refit for <none>, x: .*on the boundary"):
        larger.drop1()
    for refit in (lambda: larger.lr_test("x = 3"), lambda: linmod.cross_validate(larger.model)):
        with pytest.warns(linmod.InferenceWarning):
            refit()
    with pytest.warns(linmod.InferenceWarning, match="on the boundary"):
        linmod.stepwise(larger, keep="g")

    with pytest.warns(linmod.ConvergenceWarning):
        hasty = GLS("y ~ x + a", data, linmod.AR(2, time="t", groups="g")).fit(maxiter=1)
    with pytest.warns(linmod.ConvergenceWarning, match="refit for <none>.*Raise maxiter"):
        assert hasty.drop1().aic.isna().any()
    assert hasty.model.fit(maxiter=200).drop1().aic.notna().all()


def test_a_mixed_model_refitted_by_ml_passes_on_its_doubts():
    data = random_frame(0).assign(k=np.arange(80) % 2)
    residuals = linmod.OLS("y ~ x", data).fit().resid
    # F for the two groups is 1.5, which makes the variance positive by REML and zero by ML.
    data["y"] = residuals - residuals.groupby(data.k).transform("mean")
    data["y"] += (data.k - 0.5) * 2 * data.y.std() * np.sqrt(1.5 / 80)
    small, large = (MixedLM(f"y ~ {terms} + (1 | k)", data).fit() for terms in ("1", "x"))
    with pytest.warns(linmod.InferenceWarning) as caught:
        large.compare_lr_test(small)
    assert any("singular" in str(each.message).lower() for each in caught)


@pytest.mark.parametrize("is_reml", [True, False])
@pytest.mark.parametrize(
    "sigma", [VarByGroup(groups="a"), VarByGroup(groups="a") * VarPower(covariate="w")]
)
def test_the_curvature_of_variances_is_that_of_the_deviance(sigma, is_reml):
    data = random_frame(4).assign(n=[1, 2, 3, 1] * 20)
    given = GLS("y ~ x + a", data, sigma, freq_weights="n")._specification
    first = solve(given.sample, given.known, "auto")
    profile = Profile(given.errors_at(first.fitted), working_columns(first, given.known), is_reml)
    theta = np.linspace(-0.3, 0.5, len(given.errors_at(first.fitted).names))
    steps = 2e-4 * np.eye(len(theta))

    def rise(point, step):
        return profile.deviance(point + step) - profile.deviance(point - step)

    rises = [[rise(theta + a, b) - rise(theta - a, b) for a in steps] for b in steps]
    close(profile.hessian(theta), np.array(rises) / 4e-4**2, 1e-4)
