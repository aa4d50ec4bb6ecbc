from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import integrate, stats

import linmod
from linmod.estimators.robust.norms import NORMS
from tests.support import close, random_frame, reference

STACKLOSS = "stack_loss ~ air_flow + water_temp + acid_conc"


@pytest.fixture(scope="module")
def plant():
    return linmod.datasets.load("stackloss")


@pytest.mark.parametrize("case", reference("rlm"))
def test_agrees_with_mass(case):
    data = linmod.datasets.load(case["data"])
    options = {"tuning": case["tuning"], "weights": case.get("weights")}
    fit = linmod.RLM(case["formula"], data, case["norm"], **options).fit(
        scale_est=case["scale_est"]
    )
    # Iteration stops 1e-10 standard errors short, and some coefficients are a tenth of one.
    close(fit.params, case["params"], 1e-8)
    close(fit.scale, case["scale"], 1e-8)
    close(fit.bse, case["bse"], 1e-8)
    close(fit.weights[:21], case["first_weights"], 0, 1e-8)
    close(fit.anova().F[:-1], case["f"], 1e-8)


@pytest.mark.parametrize("cov", ["H1", "H2", "H3"])
@pytest.mark.parametrize("norm", ["HuberT", "TukeyBiweight", "Hampel"])
def test_statsmodels_scripts_run_and_agree(norm, cov):
    data, norm = random_frame(1, 200), getattr(sm.robust.norms, norm)()
    data.loc[:9, "y"] += 6
    options = {"cov": cov, "scale_est": sm.robust.scale.HuberScale(), "conv": "coefs"}
    theirs = smf.rlm("y ~ x + z", data, M=norm).fit(**options)
    ours = linmod.rlm("y ~ x + z", data, M=norm).fit(**options)
    # statsmodels stops at 1e-8, and its small-sample factor differs by about p / n².
    for name in ("params", "scale", "weights", "sresid"):
        close(getattr(ours, name), getattr(theirs, name), 1e-6, 1e-6)
    close(ours.bse, theirs.bse, 1e-4)


def test_statsmodels_arrays_and_constants(plant):
    y, matrix = plant.stack_loss.to_numpy(), sm.add_constant(plant.iloc[:, :3].to_numpy())
    norm = sm.robust.norms.HuberT(t=1.0)
    theirs = sm.RLM(y, matrix, norm).fit(500, 1e-14, update_scale=False)
    model = linmod.RLM(y, matrix, norm)
    # The constants of the two MADs differ by 1.5e-5.
    close(model.fit(update_scale=False).scale, theirs.scale, 2e-5)
    fit = model.fit(update_scale=False, start_scale=theirs.scale, use_t=False)
    close(fit.params, theirs.params, 1e-6)
    close(fit.pvalues, 2 * stats.norm.sf(abs(fit.tvalues)))
    assert (fit.scale, fit.tuning, type(fit.weights)) == (theirs.scale, (1.0,), np.ndarray)


@pytest.mark.parametrize("name", NORMS)
def test_each_norm_is_consistent_with_its_derivatives(name):
    norm, u = NORMS[name](NORMS[name].defaults), np.linspace(-10, 10, 20_001)
    close(
        integrate.cumulative_trapezoid(norm.psi(u), u), (norm.rho(u) - norm.rho(u[0]))[1:], 0, 1e-5
    )
    middles = (u[1:] + u[:-1]) / 2
    close(np.diff(norm.psi(u)) / np.diff(u), norm.slopes(middles), 0, 1e-3)
    close(norm.weights(u) * u, norm.psi(u))


@pytest.mark.filterwarnings("ignore::linmod.InferenceWarning")
@pytest.mark.parametrize("seed", range(15))
def test_the_equations_hold_on_small_rough_samples(seed):
    rng = np.random.default_rng(seed)
    data = random_frame(seed, int(rng.integers(9, 30)))
    data["y"] += rng.standard_cauchy(len(data))
    fit = linmod.RLM("y ~ x + b", data, list(NORMS)[seed % 3]).fit()
    assert fit.converged
    close(fit.scale, fit.resid.abs().median() / 0.6745, 1e-9)
    close(fit.model.exog.T @ (fit.weights * fit.sresid), np.zeros(3), 0, 1e-8)


@pytest.mark.parametrize("norm", ["bisquare", "hampel"])
def test_redescending_norms_withstand_many_outliers_on_one_side(norm):
    data = random_frame(0, 300)
    data.loc[:104, "y"] += 30
    fit = linmod.RLM("y ~ x + z + a", data, norm).fit()
    assert (abs(fit.params - [20, 1, 0.3, 1, 0]) < 3 * fit.bse).all()
    assert fit.weights[:105].max() == 0 < fit.weights[105:].min()
    from_least_squares = fit.model.fit(start_params=linmod.OLS("y ~ x + z + a", data).fit().params)
    assert from_least_squares.scale > 5 * fit.scale


def test_the_size_of_an_outlier_does_not_matter():
    data = random_frame(0)
    fits = [
        linmod.RLM("y ~ x", data.assign(y=np.append(size, data.y[1:]))).fit()
        for size in (1e3, 1e30)
    ]
    close(fits[1].tidy(), fits[0].tidy(), 1e-7)


def test_intervals_cover_a_planted_truth():
    rng = np.random.default_rng(0)
    matrix = np.column_stack([np.ones(200), rng.normal(size=(200, 9))])
    fits = [linmod.RLM(rng.standard_t(2, 200), matrix).fit() for _ in range(40)]
    # 400 intervals: three standard errors of the share are 0.033.
    close(np.mean([fit.pvalues > 0.05 for fit in fits]), 0.95, 0, 0.033)


@pytest.mark.parametrize(
    ("norm", "scale_est"),
    [*product(["huber", "bisquare", "hampel"], ["mad", "huber"]), ("mm", None)],
)
@pytest.mark.parametrize("origin", [0, 1e6])
def test_an_exact_majority_gives_a_scale_of_zero(norm, scale_est, origin):
    x = np.arange(30) / 10
    data = pd.DataFrame({"x": x, "y": origin + 0.1 + 0.7 * x})
    data.loc[[3, 14, 20, 27], "y"] += [5, -3, 8, -1]
    with pytest.warns(linmod.InferenceWarning, match="scale is zero: 26 of 30"):
        fit = linmod.RLM("y ~ x", data, norm).fit(scale_est=scale_est)
    close(fit.params, [origin + 0.1, 0.7], 1e-9)
    assert (fit.scale, fit.converged) == (0, True)
    assert fit.weights.index[fit.weights < 1].tolist() == [3, 14, 20, 27]
    assert fit.bse.isna().all() and fit.sresid.isna().all()
    assert "scale is zero" in str(fit.summary())


def test_a_scale_that_creeps_to_zero_is_zero():
    with pytest.warns(linmod.InferenceWarning, match="scale is zero: 2 of 3"):
        fit = linmod.RLM("y ~ x", {"x": [0, 0.47, 1], "y": [0.3, 1.9, 0.5]}, tuning=1.2).fit()
    close(fit.params, [0.3, 0.2], 1e-14)


def test_a_perfect_fit_has_no_standard_errors_at_any_scale():
    model = linmod.RLM("I(0.1 + x / 3) ~ x", random_frame(0))
    with pytest.warns(linmod.InferenceWarning, match="perfect"):
        assert model.fit().bse.isna().all()
    with pytest.warns(linmod.InferenceWarning, match="fits exactly"):
        assert model.fit(start_scale=1.0, update_scale=False).bse.isna().all()


def test_a_group_of_outliers_alone_is_reported():
    data = random_frame(0).assign(pair=np.arange(80) < 2)
    data.loc[:1, "y"] += [-40, 40]
    with pytest.warns(linmod.InferenceWarning, match="not unique"):
        fit = linmod.RLM("y ~ x + pair", data).fit(cov="H2")
    assert fit.bse.isna().to_dict() == {"Intercept": False, "pair[T.True]": True, "x": False}


def test_stopping_early_is_reported(plant):
    with pytest.warns(linmod.ConvergenceWarning, match="after 2 steps"):
        fit = linmod.RLM(STACKLOSS, plant).fit(maxiter=2)
    assert not fit.converged and "NOT CONVERGED" in str(fit.summary())


def test_a_start_at_the_solution_takes_no_step():
    data = random_frame(0).assign(t=lambda d: d.t + 2000)
    with pytest.warns(linmod.RankWarning):
        fit = linmod.RLM("y ~ a*t + I(2*t)", data, "bisquare").fit()
    with pytest.warns(linmod.RankWarning):
        assert fit.model.fit(start_params=fit.params[::-1], tol=1e-7).iterations == 0


def test_the_summary(plant):
    text = str(linmod.RLM(STACKLOSS, plant, "hampel").fit(scale_est="huber").summary())
    assert "Hampel, tuning 2, 4, 8" in text and "proposal 2, tuning 1.345" in text


@pytest.mark.parametrize(
    ("model", "fit", "message"),
    [
        ({"norm": "hubert"}, {}, "Did you mean 'huber'"),
        ({"M": sm.robust.norms.AndrewWave()}, {}, "AndrewWave is not supported"),
        ({"M": sm.robust.norms.HuberT(), "tuning": 2}, {}, "own constants"),
        ({"M": "huber", "norm": "huber"}, {}, "give one"),
        ({"tuning": -1}, {}, "positive"),
        ({"tuning": (1, 2)}, {}, "one number"),
        ({"norm": "hampel", "tuning": (2, 8, 4)}, {}, "a <= b < c"),
        ({}, {"scale_est": np.std}, "scale_est"),
        ({}, {"scale_tuning": 2}, "goes with"),
        ({}, {"cov": "HC1"}, "H1"),
        ({}, {"start_params": [1, 2]}, "each of the 4"),
        ({}, {"start_params": [1, 2, 3, np.nan]}, "finite"),
    ],
)
def test_bad_options(plant, model, fit, message):
    with pytest.raises(linmod.LinmodError, match=message):
        linmod.RLM(STACKLOSS, plant, **model).fit(**fit)
