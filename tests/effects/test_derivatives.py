"""Slopes through any expression equal derivatives that are written out, or found another way."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import linmod
from linmod import OLS, InferenceError
from tests.support import close, random_frame

DATA = random_frame(3)
X, Z = DATA.x.to_numpy(), DATA.z.to_numpy()
ROWS = DATA.assign(row=range(len(DATA)))


def hill(z, half=3.0):
    return z**2 / (half**2 + z**2)


def real_only(z):
    return np.log(np.asarray(z, dtype=float))


def by_row(fit, name="z", data=ROWS):
    return fit.slopes(name, by="row", data=data).table.estimate


WRITTEN_OUT = {
    "log(z)": 1 / Z,
    "log(z, 3)": 1 / (Z * np.log(3)),
    "np.log1p(z)": 1 / (1 + Z),
    "sqrt(z + x^2)": 0.5 / np.sqrt(Z + X**2),
    "I(x / z)": -X / Z**2,
    "I(-z^-1.5)": 1.5 * Z**-2.5,
    "I(z^z)": Z**Z * (np.log(Z) + 1),
    "np.power(2, z)": np.log(2) * 2**Z,
    "I(sin(z) * exp(-z))": (np.cos(Z) - np.sin(Z)) * np.exp(-Z),
    "plogis(z - 5)": special.expit(Z - 5) * special.expit(5 - Z),
    "special.expit(z)": special.expit(Z) * special.expit(-Z),
    "scale(log(z))": 1 / Z / np.log(Z).std(ddof=1),
    "I((z - z.mean())^2)": 2 * (Z - Z.mean()),
    "abs(z - 4)": np.sign(Z - 4),
    "pmax(z - 4, 0)": 1.0 * (Z > 4),
    "sqrt(pmax(z - 4, 0))": np.where(Z > 4, 0.5 / np.sqrt(np.abs(Z - 4)), 0),
    "np.minimum(z^2, 9)": 2 * Z * (Z < 3),
    "ifelse(a == 'p', z^2, 1)": 2 * Z * (DATA.a == "p"),
    "I((z > 4) * (z - 4))": 1.0 * (Z > 4),
    "I(z % 2)": np.ones(len(Z)),
    "hill(z)": 18 * Z / (9 + Z**2) ** 2,
    "hill(2 * z, half=1)": 8 * Z / (1 + 4 * Z**2) ** 2,
    "special.gammaln(z)": special.digamma(Z),
}


@pytest.mark.parametrize("term", WRITTEN_OUT)
def test_exact_slopes(term):
    fit = OLS(f"y ~ {term}", DATA).fit()
    tolerance = 1e-9 if "gammaln" in term else 2e-13
    close(by_row(fit), fit.params.iloc[1] * WRITTEN_OUT[term], rtol=tolerance, atol=1e-18)


@pytest.mark.parametrize(
    ("term", "expected"), [("real_only(z)", 1 / Z), ("z.clip(2, 7)", 1.0 * (abs(Z - 4.5) < 2.5))]
)
def test_other_functions_are_differentiated_numerically(term, expected):
    fit = OLS(f"y ~ {term}", DATA).fit()
    close(by_row(fit), fit.params.iloc[1] * expected, rtol=1e-9)
    assert "numerically" in fit.slopes("z").as_text()


@pytest.mark.parametrize(
    "term",
    [
        *("poly(z, 4)", "poly(z, 3, raw=TRUE) * a", "poly(x, z, degree=3)", "poly(z, 2):x"),
        *("bs(z, df=6)", "bs(z, 4, degree=2) * b", "bs(z, knots=c(3, 6), degree=1)"),
        *(
            "ns(z, df=4)",
            "ns(x=z, df=3, Boundary.knots=c(3, 7))",
            "0 + cr(z, df=5)",
            "0 + cc(z, 5)",
        ),
        *("bs(z, df=5, lower_bound=2, upper_bound=8, extrapolation='clip')", "cbind(z, z^2)"),
        *("z * t * a", "z:I(z^2) + z:g", "scale(poly(z, 2))"),
    ],
)
def test_bases(term):
    """Between knots these are of degree 4 at most, for which the five-point rule is exact."""
    fit, step = OLS(f"y ~ {term}", DATA).fit(), 2.0**-9
    new = ROWS.iloc[:12].assign(z=np.linspace(1.37, 8.71, 12))
    at = {k: fit.predict(new.assign(z=new.z + k * step)) for k in (-2, -1, 1, 2)}
    expected = (8 * (at[1] - at[-1]) - (at[2] - at[-2])) / (12 * step)
    close(by_row(fit, data=new), expected, rtol=1e-9, atol=2e-11)


def test_a_spline_that_holds_a_cubic_has_its_slope():
    data = DATA.assign(y=Z**3 - 7 * Z, t=Z + 2.0**30)
    with pytest.warns(linmod.InferenceWarning):
        fit = OLS("y ~ bs(z, df=7)", data).fit()
    close(by_row(fit), 3 * Z**2 - 7, rtol=1e-12, atol=1e-11)
    with pytest.warns(linmod.DataWarning, match="outside"):
        close(fit.slopes("z", at={"z": [-5, 20]}).table.estimate, [68, 1193], rtol=1e-10)


def test_a_spline_of_a_transformed_column():
    data = DATA.assign(u=np.log(Z))
    direct, plain = (OLS(f"y ~ ns({x}, 3)", data).fit() for x in ("log(z)", "u"))
    close(by_row(direct), by_row(plain, "u", data.assign(row=ROWS.row)) / Z, rtol=1e-12)


@pytest.mark.parametrize(
    "term", ["i + pmax(i - 2, 0)", "i + abs(i - 2)", "bs(i, knots=2, degree=1)"]
)
def test_a_corner_gets_the_mean_of_both_sides(term):
    slopes = OLS(f"y ~ {term}", DATA).fit().slopes("i", by="i")
    first, corner, third, last = slopes.table.estimate
    close([corner, last], [(first + third) / 2, third], rtol=1e-12)
    assert "corner" in slopes.as_text()


def test_far_from_zero_and_in_large_units():
    data = DATA.assign(far=np.round(Z * 1024) / 1024 + 1.7e9, huge=Z * 1e12)
    data["near"] = data.far - 1.7e9
    far, near = (OLS(f"y ~ {x} * x * a", data).fit().slopes(x, by="a") for x in ("far", "near"))
    close(far.table, near.table, rtol=1e-11)
    fit = OLS("y ~ huge + x", data).fit()
    close(fit.comparisons("huge").table.estimate, fit.params["huge"], rtol=1e-14)


def test_dates_have_a_slope_for_each_day():
    data = DATA.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.i * 9 + DATA.f, "D"))
    data["n"] = DATA.i * 9 + DATA.f
    dated, plain = (OLS(f"y ~ poly({x}, 2) + {x}:x + x", data).fit() for x in ("day", "n"))
    close(dated.slopes("day").table, plain.slopes("n").table)
    close(dated.comparisons("day").table, plain.comparisons("n").table)
    assert "each day" in dated.slopes("day").as_text()
    assert "steps" in OLS("y ~ day + day.dt.month", data).fit().slopes("day").as_text()


@pytest.mark.parametrize(
    "term",
    [
        "cut(z, 3)",
        "I(z > 4)",
        "floor(z)",
        "as.numeric(cut(z, c(0, 4, 9)))",
        "I(z // 2)",
        "ifelse(z > 4, x, 0)",
        "np.digitize(z, [4])",
    ],
)
def test_steps_point_to_comparisons(term):
    with pytest.raises(InferenceError, match=r"only through the steps.*comparisons\('z'\)"):
        OLS(f"y ~ {term}", DATA).fit().slopes("z")
    fit = OLS(f"y ~ z + {term}", DATA).fit()
    close(fit.slopes("z").table.estimate, fit.params["z"])
    assert "between the steps" in fit.slopes("z").as_text()
    expected = (fit.predict(DATA.assign(z=7.0)) - fit.predict(DATA.assign(z=2.0))).mean()
    close(fit.comparisons("z", [2, 7]).table.estimate, expected)


def test_an_offset_is_included():
    fit = OLS("y ~ z + offset(log(z))", DATA).fit()
    slope = fit.slopes("z")
    close(slope.table[["estimate", "std_error"]], [fit.params.z + np.mean(1 / Z), fit.bse.z])
    assert "includes offset(log(z))" in slope.as_text()


def test_where_there_is_no_slope():
    with pytest.raises(InferenceError, match=r"sqrt\(i - 1\) has no finite slope in 19 rows"):
        OLS("y ~ sqrt(i - 1)", DATA).fit().slopes("i")
    with pytest.raises(InferenceError, match="depends on the other rows"):
        OLS("y ~ z + lag(z)", DATA).fit().slopes("z")
    fit = OLS("y ~ z + lag(x)", DATA).fit()
    close(fit.slopes("z").table.estimate, fit.params.z)
