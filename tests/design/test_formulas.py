import numpy as np
import pandas as pd
import pytest

import linmod
from linmod import OLS, DataError, FormulaError, FormulaWarning
from tests.support import close, random_frame, six_digits

AWKWARD_NAMES = "Sepal.Length class lambda in µg μg größe 2nd x.1 Acid.Conc. मूल्य "
FUNCTION_NAMES = "C I log scale Intercept np T c Q mean y.mean _m1_"


def params(formula, data, **options):
    return OLS(formula, data, eval_env=1, **options).fit().params


def test_a_caret_is_a_power(small):
    six_digits(params("y ~ x + I(x^2)", small), [1.73182, 1.27732, -0.0184815])
    assert OLS("y ~ I(x^2) + I(x**2) + I(x^(2+1)) + I(x^2+1)", small).exog_names[1:] == [
        "I(x ** 2)",
        "I(x ** (2 + 1))",
        "I(x ** 2 + 1)",
    ]


@pytest.mark.parametrize("square", ["x**2", "x^2", "x*x", "x:x"])
def test_a_term_crossed_with_itself_warns(small, square):
    with pytest.warns(FormulaWarning, match=r"I\(x\*\*2\)") as caught:
        close(params(f"y ~ x + {square}", small), params("y ~ x", small))
    assert caught[0].filename == __file__


def test_the_left_side_is_arithmetic(small):
    six_digits(params("y/x ~ z", small), [2.39873, -0.164899])


def test_the_dot_leaves_out_the_response(small):
    data = small[["y", "x", "z"]].rename(columns={"z": "z z"})
    assert OLS("scale(y) ~ .", data).fit().terms == ["x", "z z"]
    assert OLS("Q('z z') / x.max() ~ .", data).fit().terms == ["y"]
    assert OLS("y ~ . - Q('z z') - y", data).fit().terms == ["x"]
    with pytest.raises(DataError, match="no column 'xx'.*'x'"):
        OLS("y ~ . - xx", data)


def test_terms_that_do_nothing_warn(small):
    with pytest.warns(FormulaWarning, match="y is the response"):
        assert OLS("y ~ y + x", small).fit().terms == ["x"]
    with pytest.warns(FormulaWarning, match="removes nothing"):
        assert OLS("y ~ x - z", small).fit().terms == ["x"]


@pytest.mark.parametrize(
    ("term", "labels", "coding"),
    [
        ('C(a, Treatment("q"))', ["[T.p]", "[T.r]"], [[1, 0], [0, 0], [0, 1]]),
        ('C(a, Treatment(reference="q"))', ["[T.p]", "[T.r]"], [[1, 0], [0, 0], [0, 1]]),
        ("C(a, Treatment(1))", ["[T.p]", "[T.r]"], [[1, 0], [0, 0], [0, 1]]),
        ("C(a, contr.treatment('q'))", ["[T.p]", "[T.r]"], [[1, 0], [0, 0], [0, 1]]),
        ("C(a, levels=['r', 'q', 'p'])", ["[T.q]", "[T.p]"], [[0, 1], [1, 0], [0, 0]]),
        ("C(a, Sum)", ["[S.p]", "[S.q]"], [[1, 0], [0, 1], [-1, -1]]),
        ("C(a, Sum(omit='p'))", ["[S.q]", "[S.r]"], [[-1, -1], [1, 0], [0, 1]]),
        ("C(a, Helmert())", ["[H.q]", "[H.r]"], [[-1, -1], [1, -1], [0, 2]]),
        ("C(a, Poly)", ["[.L]", "[.Q]"], np.array([[-1, 1], [0, -2], [1, 1]]) / np.sqrt([2, 6])),
        ("C(a, {'ends': [1, 0, -1]})", ["[ends]"], [[1], [0], [-1]]),
    ],
)
def test_contrasts(small, term, labels, coding):
    model = OLS(f"y ~ {term}", small)
    assert [name[name.rindex("[") :] for name in model.exog_names[1:]] == labels
    close(model.exog[::4, 1:], coding, atol=1e-15)


@pytest.mark.parametrize(
    ("name", "spelling"),
    [
        *((name, name) for name in (AWKWARD_NAMES + FUNCTION_NAMES).split()),
        *(
            (name, f"`{name}`")
            for name in ["a b", "a:b", "a (kg", "it's", "a~b", "1", "%", "a\\b", "log(z)", "True"]
        ),
        *((name, f"Q({name!r})") for name in ["a b", "a`b", 'a")', "."]),
    ],
)
def test_any_column_name_works(small, name, spelling):
    data = small.rename(columns={"x": name})
    for pattern in ("y ~ {} + z", "y ~ log({}):z + scale({})", "I({}^2) ~ z", "y ~ C({} > 4)"):
        fit = OLS(pattern.replace("{}", spelling), data).fit()
        close(fit.params, params(pattern.replace("{}", "x"), small))
        close(fit.predict(data[3:]), fit.fittedvalues[3:])
        assert fit.params.index.is_unique
        close(fit.update(". ~ .").params, fit.params)
    close(params("y ~ .", data[["y", name]]), params("y ~ x", small))


def test_similar_names_keep_their_own_state(small):
    data = small.rename(columns={"x": "a b", "z": "a_b", "w": "a-b"})
    fit = OLS("y ~ scale(`a b`) + scale(a_b) + scale(`a-b`)", data).fit()
    close(fit.params, params("y ~ scale(x) + scale(z) + scale(w)", small))
    close(fit.predict(data[:2]), fit.fittedvalues[:2])


def test_calls_resolve_to_linmod_first(small):
    def scale(values):
        raise AssertionError

    log = C = Sum = np = None  # noqa: F841
    assert len(params("y ~ scale(x) + log(z) + C(a, Sum) + np.sqrt(w)", small)) == 6


def test_the_callers_functions_and_constants(small):
    def hinge(values, knot):
        return np.maximum(values - knot, 0)

    expected = [params(f"y ~ pmax(x - {knot}, 0)", small).tolist() for knot in (3, 5)]
    unused = object()  # noqa: F841
    fits = [linmod.ols("y ~ hinge(x, knot)", small).fit() for knot in (3, 5)]
    close([fit.params for fit in fits], expected)
    assert set(fits[0]._estimate.sample.encoder.kept_names()) == {"hinge", "knot"}
    close(OLS("y ~ f(x, 3)", small, eval_env={"f": hinge}).fit().params, expected[0])
    close(params("y ~ I(x - small['x'].mean())", small), params("y ~ center(x)", small))


def test_a_function_cannot_edit_the_data(small):
    def spoil(values):
        values.iloc[0] = 100
        return values

    data = small.copy()
    model = OLS("y ~ z + spoil(z)", data)
    assert model.exog[0].tolist() == [1, 2, 100]
    pd.testing.assert_frame_equal(data, small)


@pytest.mark.parametrize(
    "term", ["incme", "log(incme)", "I(x * incme)", "incme.abs()", "ifelse(x > 3, incme, 0)"]
)
@pytest.mark.parametrize("variable", [None, np.arange(12.0), pd.Series(range(12)), list(range(12))])
def test_a_misspelt_column(small, term, variable):
    scope = {} if variable is None else {"incme": variable}
    with pytest.raises(DataError, match="no column 'incme'. Did you mean 'income'"):
        OLS(f"y ~ {term}", small.assign(income=small.z), eval_env=scope)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y", "exactly one '~'"),
        ("y ~ x ~ z", "exactly one '~'"),
        ("~ x", "no response"),
        ("y ~ ", "nothing after"),
        ("y ~ x z", "operator is missing"),
        ("y ~ x +", "out of place"),
        ("y ~ (x + z", "never closed"),
        ("y ~ 2*x", r"I\(2 \* x\)"),
        ("y ~ 1/x", r"I\(1 / x\)"),
        ("y ~ x^0.5", "whole number"),
        ("y ~ x > 3", r"I\(...\)"),
        ("y ~ x + (1 | g)", "random"),
        ("y ~ lgo(x)", "no function 'lgo'.*'log'"),
        ("y ~ log(small$x)", "frame"),
        ("y ~ 'x'", "backticks"),
        ("y ~ x:offset(z)", "offset"),
        ("y ~ mean(x)", "one value for each row"),
        ("y ~ max(x, 3)", "pmax"),
        ("y ~ I(x & 1)", "True or False"),
        ("y ~ I(x * c(1, 2))", "list"),
        ("y ~ I(x == '3')", "quotes"),
        ("y ~ C(a, Treatment('s'))", "'s' is not among.*'p', 'q', 'r'"),
        ("y ~ C(a, contr.sum(4))", "4 levels"),
        ("y ~ C(a, [1, 2])", "row for each"),
        ("y ~ poly(w, 6)", "6 distinct"),
        ("y ~ poly(x, 2, rawr=True)", "rawr"),
        ("y ~ x.apply(lambda v: v)", "lambda"),
        ("cbind(y, z) ~ x", "2 columns"),
    ],
)
def test_formulas_that_cannot_be_read(small, formula, message):
    with pytest.raises(FormulaError, match=message):
        OLS(formula, small)


def test_a_high_power_of_a_sum_is_within_limits():
    names = [f"x{k}" for k in range(10)]
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 11)), columns=["y", *names])
    assert len(OLS(f"y ~ ({' + '.join(names)})^10", data).exog_names) == 1024
    assert len(OLS("y ~ (x0 + x1)^999999999", data).exog_names) == 4


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("*".join(f"f{k}" for k in range(30)), "10,000 terms, at .*f13"),
        (".^30", "10,000 terms"),
        (":".join(f"f{k}" for k in range(30)), "f29 makes"),
        (":".join(f"f{k}" for k in range(12)), "too many factors"),
        ("log(" * 300 + "x" + ")" * 300, "nest more than 50"),
        ("(" * 5000 + "x" + ")" * 5000, "nest more than 50"),
        ("I(" + "+".join(["x"] * 20_000) + ")", "more than 150 operations"),
        ("I(" + "-" * 5000 + "x)", "more than 150 operations"),
        ("I(" + "&".join(["x"] * 500) + ")", "more than 150 operations"),
        ("x + " * 100_000 + "x", "longer than"),
        ("x + id", "id has 20,000 levels"),
        ("C(x)", r"C\(x\) has 20,000 levels"),
        ("C(k):C(k + 1)", "levels"),
        ("poly(x, 150):poly(z, 150)", "makes 22,500"),
        ("poly(x, 10**9)", "degree"),
        ("bs(x, df=10**9)", "df"),
        ("cut(x, 10**9)", "breaks"),
    ],
    ids=lambda value: value[:25],
)
def test_limits(terms, message):
    data = random_frame(0, 20_000)
    factors = {f"f{k}": data.x > k / 30 for k in range(30)}
    data = data.assign(id="id" + data.index.astype(str), k=data.index % 500, **factors)
    with pytest.raises(FormulaError, match=message):
        OLS(f"y ~ {terms}", data)


def test_expressions_at_the_limits_work(small):
    fit = OLS(
        "y ~ I(" + " + ".join(["x"] * 145) + ") + " + "abs(" * 50 + "z" + ")" * 50, small
    ).fit()
    close(fit.predict(small), OLS("y ~ x + z", small).fit().fittedvalues)


def test_a_chain_of_methods_is_one_variable(small):
    fit = OLS("y ~ np.log(x).diff() + x.groupby(a).transform('mean'):b", small).fit()
    expected = small.assign(d=np.log(small.x).diff(), m=small.x.groupby(small.a).transform("mean"))
    close(fit.params, params("y ~ d + m:b", expected))
    close(fit.update(". ~ .").params, fit.params)


def test_a_functions_rows_are_matched_by_label(small):
    data = small.sample(frac=1, random_state=0).set_axis(list("abcdefghijkl"))

    def within(values, groups):
        return values.groupby(groups).apply(lambda part: part - part.mean())

    def plus_z(values):
        return values + data.z[::-1]

    expected = data.assign(c=data.x - data.x.groupby(data.a).transform("mean"))
    close(params("y ~ within(x, a) + plus_z(x)", data), params("y ~ c + I(x + z)", expected))
    with pytest.raises(FormulaError, match="labels or positions"):
        OLS("y ~ f(x)", small[::-1], eval_env={"f": lambda values: pd.Series(values.to_numpy())})


def test_a_function_gets_integers_that_cannot_overflow(small):
    functions = {
        "digits": lambda values: values.astype(str).str.len(),
        "odd": lambda values: values & 1,
        "huge": lambda values: (values * 10**8) ** 3 / 1e24,
    }
    fit = OLS("y ~ digits(x) + odd(x) + huge(x)", small, eval_env=functions).fit()
    close(fit.params, params("y ~ I(1 + (x > 9)) + I(x %% 2) + I(x^3)", small))


def test_whether_a_function_deals_with_missing_values(small):
    small.loc[10, "z"] = np.nan

    def count(function):
        return OLS("y ~ f(z)", small, eval_env={"f": function}).nobs

    assert count(lambda values: values > 5) == 11
    assert count(lambda values: values.fillna(0) > 5) == count(lambda values: values.isna()) == 12
    with pytest.warns(linmod.DataWarning, match="where its argument is missing"):
        assert count(lambda values: np.where(values > 5, 1, 0)) == 12


def test_patsys_own_contrast_objects(small):
    from patsy.contrasts import Treatment

    coding = Treatment(reference="q")  # noqa: F841
    close(params("y ~ C(a, contrast=coding)", small), params("y ~ relevel(a, 'q')", small))


def test_t_in_arithmetic_is_a_missing_column(small):
    with pytest.raises(DataError, match="no column 'T'"):
        OLS("y ~ I(x * T)", small)


@pytest.mark.parametrize("terms", ["x + I(x**2) + I(x**3) + I(x^4)", "poly(x, 4, raw=True)"])
def test_powers_of_whole_numbers_are_exact(terms):
    whole = np.arange(-500, 2000)
    model = linmod.OLS(f"y ~ {terms}", {"x": 1.0 * whole, "y": np.sin(whole)})
    assert np.array_equal(model.exog, whole[:, None] ** np.arange(5))


@pytest.mark.parametrize(("term", "accessor"), [("x.str.len()", "str"), ("a.dt.year", "dt")])
def test_a_method_for_another_kind_of_column(small, term, accessor):
    with pytest.raises(linmod.FormulaError, match=f"Can only use .{accessor} accessor"):
        linmod.OLS(f"y ~ {term}", small)
