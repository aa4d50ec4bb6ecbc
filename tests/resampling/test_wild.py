"""The wild test, against a refit for every pattern of signs."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import linmod
from linmod.resampling import absorbed
from tests.resampling.frames import clustered, panel
from tests.support import autoregressive, close

WEBB = [sign * np.sqrt(size) for sign in (-1, 1) for size in (0.5, 1, 1.5)]


def enumerated(model, clusters, names, values, multipliers=(-1, 1), frequencies=1.0):
    """The p-value from the dense design, in which any absorbed effects are dummies."""
    roots = np.sqrt(np.ones(len(clusters)) * frequencies)
    x, y = model.wexog * roots[:, None], model.wendog * roots
    tested = [model.exog_names.index(name) for name in names]
    members = pd.get_dummies(np.asarray(clusters)).to_numpy(float)
    inverse = np.linalg.pinv(x, rcond=1e-10)

    def wald(response):
        gaps = inverse[tested] @ response - values
        scores = (inverse[tested] * (response - x @ (inverse @ response))) @ members
        return gaps @ np.linalg.solve(scores @ scores.T, gaps)

    rest, target = np.delete(x, tested, axis=1), y - x[:, tested] @ values
    u = target - rest @ np.linalg.pinv(rest, rcond=1e-10) @ target
    patterns = product(multipliers, repeat=members.shape[1])
    found = np.array([wald(y - u + u * (members @ pattern)) for pattern in patterns])
    return np.mean(found >= wald(y) * (1 - 1e-9))


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("effects", "dummies"),
    [
        ("", ""),
        ("| g", "+ C(g)"),
        ("| t", "+ C(t)"),
        ("| h + a", "+ C(h) + a"),
        ("| g + t + a", "+ C(g) + C(t) + a"),
        ("| a[w] + g", "+ a*w + C(g)"),
    ],
)
def test_it_equals_the_enumeration(effects, dummies, weights):
    data = panel(7)
    fit = clustered(linmod.WLS(f"y ~ x + z {effects}", data, weights or 1.0))
    dense = linmod.WLS(f"y ~ x + z {dummies}", data, weights or 1.0)
    for value in (0.0, 0.4, 1.0):
        test = fit.wild_test(f"x = {value}")
        assert test.pvalue == enumerated(dense, data.g, ["x"], [value])
        close(test.statistic, fit.t_test(f"x = {value}").statistic)
    joint = fit.wild_test("x = 0.2, z = -0.1")
    assert joint.pvalue == enumerated(dense, data.g, ["x", "z"], [0.2, -0.1])
    close(joint.statistic, fit.f_test("x = 0.2, z = -0.1").statistic)
    for limit, outwards in zip(test.conf_int(0.1)[0], (-1e-6, 1e-6), strict=True):
        assert enumerated(dense, data.g, ["x"], [limit + outwards]) <= 0.1
        assert enumerated(dense, data.g, ["x"], [limit - outwards]) > 0.1


def test_webbs_weights_frequencies_and_known_correlation():
    data = panel(4)
    model = linmod.WLS("y ~ x + a", data, "w", freq_weights="f")
    found = clustered(model).wild_test("x", weights="webb").pvalue
    close(found, enumerated(model, data.g, ["x"], [0.0], WEBB, data.f.to_numpy()))
    data = panel(7)
    for sigma in (autoregressive(len(data)), linmod.AR1(groups="g")):
        fit = clustered(linmod.GLS("y ~ x + z", data, sigma))
        assert fit.wild_test("z").pvalue == enumerated(fit.model, data.g, ["z"], [0.0])
    assert fit.model.fit().wild_test("z").pvalue == fit.wild_test("z").pvalue


def test_without_clusters_each_observation_has_a_sign():
    data = panel().iloc[:9]
    fit = linmod.OLS("y ~ x | a", data, singletons="keep").fit()
    dense = linmod.OLS("y ~ x + a", data)
    assert fit.wild_test("x").pvalue == enumerated(dense, data.index, ["x"], [0.0])
    close(fit.wild_test("x").statistic, fit.get_robustcov_results("HC1").tvalues["x"])
    data = panel()
    counted = linmod.OLS("y ~ x", data, freq_weights="f").fit()
    repeated = linmod.OLS("y ~ x", data.loc[data.index.repeat(data.f)]).fit()
    close(counted.wild_test("x", draws=99).tidy(), repeated.wild_test("x", draws=99).tidy())


def test_the_way_of_stating_it_does_not_matter():
    data = panel(8)
    data.loc[3, "z"] = np.nan
    plain = clustered(linmod.OLS("y ~ x + z", data)).wild_test("x = 0.5")
    with pytest.warns(linmod.RankWarning):
        far = clustered(linmod.OLS("I(y + 1e6) ~ I(x + 1e6) + z + I(2*z)", data), "CR2")
    other = far.wild_test(([0, -2, 0, 0], -1.0))
    close([other.pvalue, -other.statistic], [plain.pvalue, plain.statistic], 1e-7)
    close(other.conf_int()[0, ::-1] / -2, plain.conf_int()[0], 1e-7)
    restricted = clustered(linmod.OLS("y ~ x + z + w", data)).restrict("w = 0")
    close(restricted.wild_test("x = 0.5").tidy(), plain.tidy(), 1e-7)
    with pytest.raises(linmod.InferenceError, match="not estimable"):
        far.wild_test("z")


def test_random_patterns_follow_the_seed_and_approach_the_enumeration():
    fit = clustered(linmod.OLS("y ~ x + z", panel(13)))
    exact = fit.wild_test("z").pvalue
    first, again, other = (fit.wild_test("z", draws=3999, seed=seed).pvalue for seed in (1, 1, 2))
    assert first == again != other and abs(first - exact) < 0.03
    close(first * 4000, round(first * 4000))


def test_too_few_clusters_reject_nothing():
    test = clustered(linmod.OLS("y ~ x", panel(5))).wild_test("x = 50")
    assert test.pvalue >= 2 / 32 and test.conf_int().tolist() == [[-np.inf, np.inf]]
    assert "cannot be below 0.06" in str(test)


def test_it_holds_its_size_with_eight_clusters():
    rng, data, rejections = np.random.default_rng(0), panel(8), []
    for _ in range(200):
        x, y = rng.normal(size=(2, len(data))) + rng.normal(size=(2, 8))[:, data.g]
        fit = clustered(linmod.OLS(y, linmod.add_constant(x)), groups=data.g.to_numpy())
        rejections.append(fit.wild_test("x1").pvalue <= 0.1)
    assert 0.06 < np.mean(rejections) < 0.14


def test_refusals(tmp_path):
    data = panel()
    model = linmod.OLS("y ~ x + z", data)
    clustered(model).save(tmp_path / "fit.json")
    chunks = linmod.Chunks(lambda: (data[:20], data[20:]))
    for fit, message in [
        (model.fit(cov_type="HAC"), "time series"),
        (clustered(model, groups=["g", "t"]), "not two"),
        (linmod.load(tmp_path / "fit.json"), "saved model"),
        (linmod.OLS("y ~ x", chunks).fit(), "partitions"),
    ]:
        for call in (fit.wild_test, fit.permutation_test, lambda _, f=fit: linmod.bootstrap(f)):
            is_shuffle = call == fit.permutation_test and fit.cov_type != "nonrobust"
            with pytest.raises(linmod.InferenceError, match=None if is_shuffle else message):
                call("x")
    with pytest.raises(linmod.InferenceError, match="as many constraints as clusters"):
        clustered(model, groups="g > 2").wild_test("x, z")
    with pytest.raises(linmod.InferenceError, match="one constraint"):
        clustered(model).wild_test("x, z").conf_int()
    for options in ({"draws": 0}, {"weights": "mammen"}, {"seed": -1}):
        with pytest.raises(linmod.OptionError, match=next(iter(options))):
            model.fit().wild_test("x", **options)


def test_many_clusters_take_another_route_to_the_same_test(monkeypatch):
    fit = clustered(linmod.OLS("y ~ x + z | t + a", panel()))
    usual = fit.wild_test("x").tidy()
    monkeypatch.setattr(absorbed, "_MOST_ENTRIES", 60)
    close(fit.wild_test("x").tidy(), usual)


def test_a_transformed_response_is_tested_on_its_scale():
    data = panel().assign(y=lambda d: np.exp(d.y / 4))
    fits = (
        linmod.boxcox(linmod.OLS("y ~ x", data).fit()).refit(0),
        linmod.OLS("log(y) ~ x", data).fit(),
    )
    close(*(fit.wild_test("x", draws=99).pvalue for fit in fits))
    close(*(fit.permutation_test("x", draws=99).pvalue for fit in fits))
