"""Following the advice of an error or a warning gives the right fit.

Each case has a call that draws the message, a pattern for its advice, a call that follows the
advice, and the right answer from NumPy or SciPy alone. What the pattern captures is code, which the
second call is given. Warnings are errors in the tests, so that call must also be quiet.

More advice is followed beside the tests of its subject, as in design/test_text.py.
"""

import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import formulaic
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import optimize, stats

import linmod
from linmod import AR, AR1, GLS, OLS, WLS, Chunks, Exchangeable, MixedLM, VarByGroup, VarPower
from tests.support import close, random_frame

N = 60
K = np.arange(N)
D = random_frame(0, N).assign(k=K, day=pd.date_range("2020-01-01", periods=N))
#: The same rows, with z missing in every seventh.
GAPS = D.assign(z=D.z.mask(K % 7 == 0))
HAS_Z = K % 7 != 0


class Case(NamedTuple):
    wrong: Callable
    advice: str
    follow: Callable
    right: Callable
    #: Two searches for one optimum agree to about the square root of the rounding error.
    rtol: float = 1e-9


def design(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns]).astype(float)


def dummies(labels):
    return pd.get_dummies(labels, drop_first=True)


def solved(y, *columns, rows=slice(None), sigma=None):
    """The coefficients and their standard errors, from the normal equations."""
    x, y = design(*columns)[rows], np.asarray(y, dtype=float)[rows]
    precision = np.eye(len(y)) if sigma is None else np.linalg.inv(sigma)
    inverse = np.linalg.inv(x.T @ precision @ x)
    params = inverse @ x.T @ precision @ y
    resid = y - x @ params
    return params, np.sqrt(np.diag(inverse) * (resid @ precision @ resid) / (len(y) - len(params)))


def fitted(y, *columns):
    return design(*columns) @ np.linalg.lstsq(design(*columns), y, rcond=None)[0]


def clustered(groups, rows=slice(None)):
    """The fit of y on x, with Stata's clustered standard errors."""
    params = solved(D.y, D.x, rows=rows)[0]
    x, y = design(D.x)[rows], D.y.to_numpy()[rows]
    scores = pd.DataFrame(x * (y - x @ params)[:, None]).groupby(np.asarray(groups)[rows]).sum()
    half, m, n = scores.to_numpy() @ np.linalg.inv(x.T @ x), len(scores), len(y)
    return params, np.sqrt(np.diag(half.T @ half) * m / (m - 1) * (n - 1) / (n - 2))


def same(labels):
    return np.equal.outer(np.asarray(labels), np.asarray(labels))


def exchangeable(labels):
    return 0.3 * same(labels) + 0.7 * np.eye(N)


def serial(steps, rho=0.5):
    return rho ** np.abs(np.subtract.outer(np.asarray(steps), np.asarray(steps)))


def least(function, low, high):
    options = {"xatol": 1e-10}
    return optimize.minimize_scalar(function, bounds=(low, high), options=options).x


def reml(y, x, covariance, low, high):
    """The fit at the REML estimate of the one parameter of a covariance."""
    matrix = design(x)

    def deviance(value):
        precision = np.linalg.inv(covariance(value))
        resid = y - matrix @ solved(y, x, sigma=covariance(value))[0]
        logs = np.linalg.slogdet(matrix.T @ precision @ matrix)[1] - np.linalg.slogdet(precision)[1]
        return (N - 2) * np.log(resid @ precision @ resid) + logs

    return solved(y, x, sigma=covariance(least(deviance, low, high)))


def box_cox(y, *columns):
    def ssr(power):
        raised = stats.boxcox(y / stats.gmean(y), power)
        return np.sum((raised - fitted(raised, *columns)) ** 2)

    return least(ssr, -6, 6)


def box_tidwell(y, x, *others):
    return least(lambda p: np.sum((y - fitted(y, stats.boxcox(x, p), *others)) ** 2), -6, 6)


def run(code, **names):
    """The names after a line of code from a message."""
    exec(code, names := {"pd": pd, **names})
    return names


def chunks(data=D):
    return Chunks(lambda: [data[:25], data[25:]])


def term(wrong, advice, mended, right, data=D, **options):
    """A case of one term, in whose mended form {0} stands for the code of the advice."""
    return Case(
        lambda: OLS(f"y ~ {wrong}", data, **options),
        advice,
        lambda *code: OLS(f"y ~ {mended.format(*code)}", data, **options),
        lambda: solved(D.y, *right),
    )


def subset(wrong, advice, mended, rows, data=D):
    return Case(
        lambda: OLS("y ~ x", data, subset=wrong),
        advice,
        lambda *code: OLS("y ~ x", data, subset=mended.format(*code) if code else mended),
        lambda: solved(D.y, D.x, rows=np.asarray(rows)),
    )


def structure(wrong, advice, follow, sigma, data=D):
    return Case(
        lambda: GLS("y ~ x", data, wrong()).fit(),
        advice,
        lambda *code: GLS("y ~ x", data, follow(*code)),
        lambda: solved(D.y, D.x, sigma=sigma),
    )


def by_clusters(data, groups, **options):
    return OLS("y ~ x", data, **options).fit(cov_type="cluster", cov_kwds={"groups": groups})


def with_function(function, data):
    return OLS("y ~ f(z)", data, eval_env={"f": function})


SPACED = D.assign(**{"a b": D.x})
RANKS = D.assign(
    u=pd.Categorical(D.a, list("pqr"), ordered=True),
    v=pd.Categorical(D.a[::-1], list("rqp"), ordered=True),
)
LONG = D.assign(id=2**60 + D.i)
EXPRESSIONS = {
    "a square": term("z^2", r"write (.*)\.$", "{0}", [D.z**2]),
    "the square of an awkward name": term("`a b`^2", r"write (.*)\.$", "{0}", [D.x**2], SPACED),
    "the square of a sum": term("{x + z}^2", r"write (.*)\.$", "{0}", [(D.x + D.z) ** 2]),
    "a root": term("x^0.5", r"write (.*)\.$", "{0}", [D.z**0.5], D.assign(x=D.z)),
    "a multiple": term("2*x", r"as in (I\(.*?\)),", "{0}", [2 * D.x]),
    "a reciprocal": term("1/x", r"as in (.*)\.$", "{0}", [1 / D.x]),
    "a difference": term("a - b", r"write (.*)\.$", "{0}", [D.x - D.z], D.assign(a=D.x, b=D.z)),
    "a condition": term("z > 4", r"inside I\(\.\.\.\)", "I(z > 4)", [D.z > 4]),
    "a name with a space": term("a b", "backticks", "`a b`", [D.x], SPACED),
    "a frame's column": term("log(D$z)", r"without 'frame\$'", "log(z)", [np.log(D.z)]),
    "a bar": term("x + (1 | g)", r"as a term, (C\(g\))", "x + {0}", [D.x, dummies(D.g)]),
    "the larger in each row": term("max(z, 4)", r"use (\w+)\(\)", "{0}(z, 4)", [D.z.clip(4)]),
    "c for C": term("c(x)", r"write (.*)\.$", "{0}", [dummies(D.i)], D.assign(x=D.i)),
    "a sum of factors": term(
        "I(factor(i) + factor(f))",
        r"cross them with (\w+)\(\)",
        "{0}(f, i)",
        [dummies(D.f + 3 * D.i)],
    ),
    "text in arithmetic": term(
        "log(a)",
        r"such as (.*)\.$",
        "{0}",
        [D.b == "u"],
        D.assign(a=np.where(D.b == "u", "yes", "no")),
    ),
    "a nested list": term(
        "I(i %in% [[1], [2]])", r"as in (.*)\.$", "I(i %in% {0})", [D.i.isin([1, 2])]
    ),
    "a number among labels": term(
        "ifelse(k > 40, 'many', k)",
        r"labels of it with (as\.character)",
        "I(ifelse(k > 40, 'many', {0}(k)) == 'many')",
        [K > 40],
    ),
    "two orders": Case(
        lambda: OLS("y ~ I(u > v)", RANKS),
        "Give them the same",
        lambda: OLS("y ~ I(u > v)", RANKS.assign(v=RANKS.v.cat.set_categories(list("pqr")))),
        lambda: solved(D.y, D.a.to_numpy() > D.a.to_numpy()[::-1]),
    ),
    "long identifiers": Case(
        lambda: OLS("y ~ C(id * 2)", LONG),
        "Make it a column",
        lambda: OLS("y ~ C(twice)", LONG.assign(twice=LONG.id * 2)),
        lambda: solved(D.y, dummies(D.i)),
    ),
    "a reference that is also a count": term(
        "C(m, contr.SAS(3))",
        r"write (Treatment)\(level\)",
        "C(m, {0}(3))",
        [D.f == 1, D.f == 3],
        D.assign(m=D.f + 1),
    ),
    "a level that is not listed": Case(
        lambda: OLS("y ~ C(a, levels=['q', 'p'])", D),
        "holds ('.'), .* exclude those rows with subset=",
        lambda level: OLS("y ~ C(a, levels=['q', 'p'])", D, subset=f"a != {level}"),
        lambda: solved(D.y, D.a == "p", rows=D.a != "r"),
    ),
    "a logarithm of negative numbers": Case(
        lambda: OLS("y ~ log(x)", D),
        "exclude them with subset=",
        lambda: OLS("y ~ log(x)", D, subset="x > 0"),
        lambda: solved(D.y, np.log(D.x.abs()), rows=D.x > 0),
    ),
    "a function that hides gaps by accident": Case(
        lambda: with_function(lambda z: np.where(z > 4, 1, 0), GAPS),
        "drop those rows first",
        lambda: with_function(lambda z: np.where(z > 4, 1, 0), GAPS.dropna()),
        lambda: solved(D.y, D.z > 4, rows=HAS_Z),
    ),
    "a function that hides gaps on purpose": Case(
        lambda: with_function(lambda z: np.where(z > 4, 1, 0), GAPS),
        r"use \.fillna\(\) in it",
        lambda: with_function(lambda z: np.where(z.fillna(0) > 4, 1, 0), GAPS),
        lambda: solved(D.y, (D.z > 4) & HAS_Z),
    ),
    "a function that renumbers its rows": Case(
        lambda: with_function(lambda z: z.reset_index(drop=True), D[::-1]),
        "return an array",
        lambda: with_function(lambda z: z.to_numpy(), D[::-1]),
        lambda: solved(D.y, D.z),
    ),
    "a rank for new rows": Case(
        lambda: OLS("y ~ z.rank()", D).fit().predict(D[:5]),
        "Make it a column of both",
        lambda: OLS("y ~ r", ranked := D.assign(r=D.z.rank())).fit().predict(ranked[:5]),
        lambda: fitted(D.y, stats.rankdata(D.z))[:5],
    ),
    "new dates with a time zone": Case(
        lambda: OLS("y ~ day", D).fit().predict({"day": D.day.dt.tz_localize("Asia/Tokyo")}),
        r"time zone (\w+), .* with \.dt\.tz_localize",
        lambda zone: (
            OLS("y ~ day", D)
            .fit()
            .predict({"day": D.day.dt.tz_localize("Asia/Tokyo").dt.tz_localize(eval(zone))})
        ),
        lambda: fitted(D.y, K),
    ),
    "a new level": Case(
        lambda: OLS("y ~ a", D).fit().predict(D.replace({"a": {"r": "s"}})),
        r'pass unseen="(\w+)"',
        lambda rule: OLS("y ~ a", D).fit().predict(D.replace({"a": {"r": "s"}}), unseen=rule),
        lambda: D.groupby("a").y.transform("mean").mask(D.a == "r"),
    ),
}

X_HAS_GAPS = D.assign(v=D.x, x=GAPS.z)
ROWS = {
    "a subset of numbers": subset("x", r"such as '(.*)'", "{0}", D.x > 0),
    "a subset of ones and zeros": subset(1 * (D.z > 4), "True or False", D.z > 4, D.z > 4),
    "a subset of positions": subset(
        [0, 1, 2, 3], "labels of the data's index", [*range(1, 5)], K < 4, D.set_axis(K + 1)
    ),
    "a subset of a year": subset("day > 2020", r"such as ('.*?')", "day > {0}", K > 30),
    "a subset with a misspelt level": subset("a != 'rr'", "it has .*('r')", "a != {0}", D.a != "r"),
    **{
        f"a subset where {condition}": Case(
            lambda condition=condition: OLS("y ~ v", X_HAS_GAPS, subset=condition),
            advice,
            lambda code: OLS("y ~ v", X_HAS_GAPS, subset=code),
            lambda rows=rows: solved(D.y, D.x, rows=rows),
        )
        for conditions, advice, rows in [
            (["x == NA", "x is None"], r"(\S+) for the rows where x is missing", ~HAS_Z),
            (["x != NA", "x is not None"], r"(\S+) for the others", HAS_Z),
        ]
        for condition in conditions
    },
    "frequencies that are precisions": Case(
        lambda: OLS("y ~ x", D, freq_weights="w"),
        r"the (\w+)= of (\w+)",
        lambda option, model: getattr(linmod, model)("y ~ x", D, **{option: "w"}),
        lambda: solved(D.y, D.x, sigma=np.diag(1 / D.w)),
    ),
    "weights under other labels": Case(
        lambda: WLS("y ~ x", D.set_axis(K + 100), D.w),
        r"by position, pass (.*)\.$",
        lambda code: WLS("y ~ x", D.set_axis(K + 100), eval(f"D.w{code}")),
        lambda: solved(D.y, D.x, sigma=np.diag(1 / D.w)),
    ),
    "weights for a sorted Arrow table": Case(
        lambda: WLS("y ~ x", pa.Table.from_pandas(D.sort_values("y")), D.w),
        "Make it a column of the table, and give its name",
        lambda: WLS("y ~ x", pa.Table.from_pandas(D.sort_values("y")), "w"),
        lambda: solved(D.y, D.x, sigma=np.diag(1 / D.w)),
    ),
}

CELL = D.a + D.b
#: Each cell has its own mean, so that the variance between the cells is not zero.
BY_CELL = D.assign(y=D.y + pd.factorize(CELL)[0])
CODES = D.assign(a=D.i, b=D.f)
MONTHS = D.assign(month=K % 12, year=K // 12)
SERIES = D.assign(y=D.y + 2 * np.sin(K / 3))
GROUPS = {
    "a missing group": Case(
        lambda: by_clusters(D.assign(g=D.g.where(HAS_Z)), "g"),
        "leave those rows out with subset=",
        lambda: by_clusters(D.assign(g=D.g.where(HAS_Z)), "g", subset="!is.na(g)"),
        lambda: clustered(D.g, HAS_Z),
    ),
    "arithmetic meant to cross": Case(
        lambda: by_clusters(CODES, "a - b"),
        "join the names as in '(.*?)'",
        lambda code: by_clusters(CODES, code),
        lambda: clustered(10 * D.i + D.f),
    ),
    "arithmetic meant to merge": Case(
        lambda: by_clusters(CODES, "a - b"),
        r"groups='(.*?)' .* put it inside I\(",
        lambda code: by_clusters(CODES, f"I({code})"),
        lambda: clustered(D.i - D.f),
    ),
    "expressions joined by a colon": structure(
        lambda: Exchangeable(0.3, groups="(x > 0):b"),
        "in one text, as in '(.*)'",
        lambda code: Exchangeable(0.3, groups=code),
        exchangeable(D.b + (D.x > 0).astype(str)),
    ),
    "groups in place of rho": structure(
        lambda: Exchangeable("g"),
        r"To name a column, write (\w+)=",
        lambda option: Exchangeable(0.3, **{option: "g"}),
        exchangeable(D.g),
    ),
    "ratios named by text": structure(
        lambda: VarByGroup({"q:u": 2}, "b:a"),
        r"are like \(.*?\), (\(.*?\)),",
        lambda level: VarByGroup(
            {(b, a): 2 if (b, a) == eval(level) else 1 for b in "uv" for a in "pqr"}, "b:a"
        ),
        np.diag(np.where(CELL == "qu", 4.0, 1.0)),
    ),
    "nested groups of a mixed model": Case(
        lambda: MixedLM("y ~ x", BY_CELL, groups="a/b"),
        "write groups='(.*)'",
        lambda code: MixedLM("y ~ x", BY_CELL, groups=code),
        lambda: reml(BY_CELL.y, D.x, lambda ratio: np.eye(N) + ratio * same(CELL), 0, 20),
        1e-6,
    ),
    "an expression for groups in partitions": Case(
        lambda: by_clusters(chunks(), "k // 10"),
        "Add (.*) to the data as a column",
        lambda code: by_clusters(chunks(D.assign(tens=D.eval(code))), "tens"),
        lambda: clustered(K // 10),
    ),
    "groups that look alike": Case(
        lambda: by_clusters(D.assign(g=D.g.where(K > 0, D.g + " ")), "g"),
        "on the column: (.*)",
        lambda code: by_clusters(D.assign(g=eval(f"D.g.where(K > 0, D.g + ' '){code}")), "g"),
        lambda: clustered(D.g),
    ),
    "times that repeat": structure(
        lambda: AR1(0.5, time="month"),
        "separate series with groups=",
        lambda: AR1(0.5, time="month", groups="year"),
        serial(K) * same(K // 12),
        MONTHS,
    ),
    "business days with weekends": structure(
        lambda: AR1(0.5, time="day", step="business day"),
        "Use step='(.*?)'",
        lambda step: AR1(0.5, time="day", step=step),
        serial(K),
    ),
    "months of a duration": structure(
        lambda: AR1(0.5, time="day - min(day)", step="1 month"),
        "as in step='(.*)'",
        lambda step: AR1(0.5, time="day - min(day)", step=step),
        serial(K / 30),
    ),
    "gaps of half a step": structure(
        lambda: AR(2, phi=[0.5, 0], time="k / 2"),
        r"run from ([\d.]+) .* one step as step=",
        lambda gap: AR(2, phi=[0.5, 0], time="k / 2", step=float(gap)),
        serial(K),
    ),
    "a negative correlation over half a step": structure(
        lambda: AR1(-0.5, time="k / 2"),
        "Give step=",
        lambda: AR1(-0.5, time="k / 2", step=0.5),
        serial(K, -0.5),
    ),
    "a variance of zero": structure(
        lambda: VarPower(1, covariate="k"),
        "such as 'x( .*)'",
        lambda code: VarPower(1, covariate=f"k{code}"),
        np.diag((K + 1.0) ** 2),
    ),
}


def read(text, options=""):
    return eval(f"pd.read_csv(text, {options})", {"pd": pd, "text": io.StringIO(text)})


def misread(text, advice, rows=slice(None)):
    """A case of a file, whose advice is an option of `read_csv`."""
    return Case(
        lambda: OLS("y ~ x + a", read(text)),
        advice,
        lambda options: OLS("y ~ x + a", read(text, options)),
        lambda: solved(D.y, D.x, dummies(D.a), rows=rows),
    )


def in_chunks(text, options=""):
    return Chunks(lambda: read(text, f"chunksize=30, {options}"))


FILE = D[["y", "x", "a", "z"]]
HEADER, BODY = FILE.to_csv(index=False, lineterminator="\n").split("\n", 1)
TOTALLED = pd.concat([FILE, FILE.sum().to_frame().T.assign(a="Total")], ignore_index=True)
TOTALLED = TOTALLED.astype(FILE.dtypes)
LABELS = ["01", "1", "2"] * 19 + ["A"] * 3
CODED = D[["y"]].assign(code=LABELS).to_csv(index=False)
STRAY = D[["y"]].assign(z=D.z.map("{:.3f}0".format).where(K != 50, "?")).to_csv(index=False)
PIVOTED = D[["y", "x", "z"]].set_axis(
    pd.MultiIndex.from_tuples([("y", ""), ("x", 2020), ("x", 2021)]), axis=1
)
NAMED = D[["y", "x", "z"]].assign(id=[f"p{k}" for k in K])
RENUMBERED = D[["y", "x", "z"]].reset_index()
TEXT = {
    "semicolons": misread(FILE.to_csv(index=False, sep=";"), "(sep='.*?')"),
    "tabs": misread(FILE.to_csv(index=False, sep="\t"), "(sep='.*?')"),
    "decimal commas": misread(FILE.to_csv(index=False, decimal=","), '(decimal=".")'),
    "a trailing separator": misread(f"{HEADER}\n" + BODY.replace("\n", ",\n"), r"(index_col=\w+)"),
    "a level that marks a gap": misread(
        FILE.assign(a=D.a.where(HAS_Z, "?")).to_csv(index=False), r"(na_values=\[.*\])", HAS_Z
    ),
    **{
        f"a column named {name!a}": Case(
            lambda name=name: OLS("y ~ x", D.rename(columns={"x": name})),
            r"Mend that with (.*)\.$",
            lambda code, name=name: OLS("y ~ x", eval(f"D.rename(columns={{'x': name}}){code}")),
            lambda: solved(D.y, D.x),
        )
        for name in (" x ", "'x'", '\ufeff"x"', "ï»¿x", "x\u200b")
    },
    "a title row": Case(
        lambda: OLS("y ~ x", read(f"Survey,,,\n{HEADER}\n{BODY}")),
        "skiprows=",
        lambda: OLS("y ~ x", read(f"Survey,,,\n{HEADER}\n{BODY}", "skiprows=1")),
        lambda: solved(D.y, D.x),
    ),
    "a row of totals": Case(
        lambda: OLS("y ~ x + z", TOTALLED),
        r"for instance with (.*)\.$",
        lambda code: OLS("y ~ x + z", eval(f"TOTALLED{code}")),
        lambda: solved(D.y, D.x, D.z),
    ),
    "labels that some chunks read as numbers": Case(
        lambda: OLS("y ~ C(code)", in_chunks(CODED)),
        r"read it with (dtype=\{.*?\})",
        lambda options: OLS("y ~ C(code)", in_chunks(CODED, options)),
        lambda: solved(D.y, dummies(pd.Series(LABELS))),
    ),
    "numbers that one chunk reads as text": Case(
        lambda: OLS("y ~ z", in_chunks(STRAY)),
        r"(na_values=\[.*?\])",
        lambda options: OLS("y ~ z", in_chunks(STRAY, options)),
        lambda: solved(D.y, D.z.round(3), rows=K != 50),
    ),
    "two levels of column names": Case(
        lambda: OLS("y ~ x", PIVOTED),
        "with: (.*)",
        lambda code: OLS("y ~ x_2020 + x_2021", run(code, df=PIVOTED.copy())["df"]),
        lambda: solved(D.y, D.x, D.z),
    ),
    "the index as a predictor": Case(
        lambda: OLS("y ~ x", D.set_index("x")),
        r"make it a column with (.*)\.$",
        lambda code: OLS("y ~ x", eval(f"D.set_index('x'){code}")),
        lambda: solved(D.y, D.x),
    ),
    **{
        f"{name} in a crossed dot": term(
            ".^2", "write (.*) in place of the dot", "{0}^2", [D.x, D.z, D.x * D.z], data
        )
        for name, data in {"an identifier": NAMED, "a lost index": RENUMBERED}.items()
    },
}


def fit_then_edit():
    """A fit, and its data with x edited since."""
    data = D.copy()
    fit = OLS("y ~ x", data).fit()
    data["x"] = D.t
    return fit, data


def sampled():
    """A source that gives its rows with other noise each time that it is read."""
    rng = np.random.default_rng(0)
    return Chunks(lambda: [D.assign(z=rng.normal(size=N))])


def saved_first(source):
    source.compute().to_parquet("rows.parquet")
    return Chunks.from_parquet("rows.parquet")


def written(data=D, names=("d/0.parquet", "d/1.parquet")):
    for name, part in zip(names, (data[:25], data[25:]), strict=True):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        part.to_parquet(name, index=False)
    return Path(names[0]).parts[0]


def rewrite_after_a_fit():
    fit = OLS("y ~ x", Chunks.from_parquet(written())).fit()
    written(D.assign(x=D.t))
    fit.resid.compute()


def remove_after_a_fit():
    fit = OLS("y ~ x", Chunks.from_parquet(written())).fit()
    Path("d/1.parquet").unlink()
    fit.resid.compute()


def beside_notes():
    folder = written(names=("data/a/0.parquet", "data/b/0.parquet"))
    Path(folder, "notes.txt").write_text("y,x")
    return folder


def csv_file():
    FILE.to_csv("rows.csv", index=False)
    return "rows.csv"


def ordered(*orders):
    parts = zip((D[:25], D[25:]), orders, strict=True)
    typed = [p.astype({"a": pd.CategoricalDtype(list(o), ordered=True)}) for p, o in parts]
    return Chunks(lambda: typed)


SOURCES = {
    "a new column of an edited frame": Case(
        lambda: fit_then_edit()[0].update(". ~ . + z"),
        "pass data=",
        lambda: (both := fit_then_edit())[0].update(". ~ . + z", data=both[1]),
        lambda: solved(D.y, D.t, D.z),
    ),
    "a random source": Case(
        lambda: OLS("y ~ z", sampled()),
        "first save the rows to files",
        lambda: OLS("y ~ z", saved_first(sampled())),
        lambda: solved(D.y, np.random.default_rng(0).normal(size=N)),
    ),
    "files that were written again": Case(
        rewrite_after_a_fit,
        "Make the model again",
        lambda: OLS("y ~ x", Chunks.from_parquet("d")),
        lambda: solved(D.y, D.t),
    ),
    "a file that was removed": Case(
        remove_after_a_fit,
        r"Call from_parquet\(\) again",
        lambda: OLS("y ~ x", Chunks.from_parquet("d")),
        lambda: solved(D.y, D.x, rows=K < 25),
    ),
    "a file that is not Parquet": Case(
        lambda: OLS("y ~ x", Chunks.from_parquet(beside_notes())),
        "a pattern, such as '(.*)'",
        lambda pattern: OLS("y ~ x", Chunks.from_parquet(pattern)),
        lambda: solved(D.y, D.x),
    ),
    "hidden files": Case(
        lambda: Chunks.from_parquet(written(names=("d/_0.parquet", "d/_1.parquet"))),
        "unless a pattern has that character too",
        lambda: OLS("y ~ x", Chunks.from_parquet("d/_*")),
        lambda: solved(D.y, D.x),
    ),
    "a reader in place of a function": Case(
        lambda: Chunks(iter([FILE])),
        r"Write (.*)\.$",
        lambda code: OLS("y ~ x", eval(code, {"Chunks": Chunks, "pandas": pd, "path": csv_file()})),
        lambda: solved(D.y, D.x),
    ),
    "orders that differ between partitions": Case(
        lambda: OLS("y ~ a", ordered("rqp", "pqr")),
        "Give every partition the same",
        lambda: OLS("y ~ a", ordered("rqp", "rqp")),
        lambda: solved(D.y, D.a == "q", D.a == "p"),
    ),
    "a mean in partitions": term(
        "I(z - mean(z))", r"Use (center)\(\)", "{0}(z)", [D.z - D.z.mean()], chunks()
    ),
    "knots in partitions": Case(
        lambda: OLS("y ~ bs(z, df=4)", chunks()),
        "Give knots= in place of df",
        lambda: OLS("y ~ bs(z, knots=[5])", chunks()).fit().predict(D),
        lambda: fitted(D.y, D.z, D.z**2, D.z**3, (D.z - 5).clip(0) ** 3),
    ),
    "a lag in partitions": Case(
        lambda: OLS("y ~ lag(z)", chunks()),
        "Make it a column of the data first",
        lambda: OLS("y ~ before", chunks(D.assign(before=D.z.shift()))),
        lambda: solved(D.y, np.roll(D.z, 1), rows=K > 0),
    ),
    "a Series for the subset of partitions": Case(
        lambda: OLS("y ~ x", chunks(), subset=D.z > 4),
        "the name of a column.* Add it to the data",
        lambda: OLS("y ~ x", chunks(D.assign(kept=D.z > 4)), subset="kept"),
        lambda: solved(D.y, D.x, rows=D.z > 4),
    ),
    "partitions for a model that needs all the rows": Case(
        lambda: GLS("y ~ x", chunks(), AR1(0.5)),
        r"call (\.compute\(\))",
        lambda code: GLS("y ~ x", eval(f"chunks(){code}"), AR1(0.5)),
        lambda: solved(D.y, D.x, sigma=serial(K)),
    ),
}


def model_spec():
    return formulaic.model_matrix("y ~ x + a", D).model_spec


def matrix_fit(formula):
    return OLS(*formulaic.model_matrix(formula, D)).fit()


FORMULAIC = {
    "the ModelSpec of one side": Case(
        lambda: OLS(model_spec().rhs, D),
        r"as in (.*)\.$",
        lambda code: eval(code, {"OLS": OLS, "spec": model_spec().rhs, "df": D, "y": D.y}),
        lambda: solved(D.y, D.x, dummies(D.a)),
    ),
    "the matrices of a ModelSpec": Case(
        lambda: OLS(model_spec(), D),
        r"as in (.*)\.$",
        lambda code: eval(code, {"OLS": OLS, "spec": model_spec(), "df": D}),
        lambda: solved(D.y, D.x, dummies(D.a)),
    ),
    "two responses": Case(
        lambda: OLS(formulaic.Formula("y + t ~ x"), D),
        r"arithmetic on the response inside I\(",
        lambda: OLS(formulaic.Formula("I(y + t) ~ x"), D),
        lambda: solved(D.y + D.t, D.x),
    ),
    "a mean that formulaic takes afresh": Case(
        lambda: matrix_fit("y ~ I(x - x.mean())").predict(D[:5]),
        r"as in (.*)\.$",
        lambda code: (
            eval(code, {"OLS": OLS, "formula": "y ~ I(x - x.mean())", "df": D}).fit().predict(D[:5])
        ),
        lambda: fitted(D.y, D.x)[:5],
    ),
    "new rows of text": Case(
        lambda: matrix_fit("y ~ x").predict(D.astype({"x": str})),
        "with: (.*)",
        lambda code: matrix_fit("y ~ x").predict(run(code, df=D.astype({"x": str}))["df"]),
        lambda: fitted(D.y, D.x),
    ),
    "a coding that only formulaic has": term(
        "formulaic.transforms.hashed(g, levels=4)",
        r"Use (C)\(\)",
        "{0}(g)",
        [dummies(D.g)],
        eval_env={"formulaic": formulaic},
    ),
}

CURVED = D.assign(**{"a b": D.z - 4}, y=10 * np.log(D.z) + D.x + D.t)
SKEWED = D.assign(y=np.exp(D.y / 2 - 10) - 1)
TRIALS = D.assign(**{"all in": D.i + D.f}, n=8 + D.f)


def tidwell_power(term):
    fit = OLS(f"y ~ {term} + x", CURVED).fit()
    return linmod.box_tidwell(fit, fit.terms[0]).powers


def binomial(model):
    return linmod.stabilize_variance(model.fit(), "binomial")


def proportions(response, successes):
    return Case(
        lambda: binomial(OLS(f"{response} ~ x", TRIALS)),
        r"as in (.*)\.$",
        lambda code: (
            binomial(eval(code.replace("...", "x"), {"WLS": WLS, "data": TRIALS}))
            .refit()
            .transformed
        ),
        lambda: solved(
            2 * np.arcsin(np.sqrt(successes / TRIALS.n)), D.x, sigma=np.diag(1 / TRIALS.n)
        ),
    )


def ace_fit(formula, linear):
    return linmod.ace(formula, D, linear=linear).rsquared


def r_squared(*columns):
    return np.corrcoef(D.y, fitted(D.y, *columns))[0, 1] ** 2


SEARCHES = {
    "too few steps for GLS": Case(
        lambda: GLS("y ~ x", SERIES, AR1()).fit(maxiter=1),
        "Raise maxiter",
        lambda: GLS("y ~ x", SERIES, AR1()).fit(maxiter=100),
        lambda: reml(SERIES.y, D.x, lambda rho: serial(K, rho), 0, 0.99),
        1e-6,
    ),
    "a correlation of which the data say nothing": Case(
        lambda: GLS("y ~ a", D, Exchangeable(groups="a")).fit(),
        "Give the parameter a value",
        lambda: GLS("y ~ a", D, Exchangeable(0.3, groups="a")),
        lambda: solved(D.y, dummies(D.a), sigma=exchangeable(D.a)),
    ),
    "a response below zero for Box-Cox": Case(
        lambda: linmod.boxcox(OLS("y ~ x + z", SKEWED).fit()),
        r"Pass a shift= above ([\d.]+),",
        lambda limit: linmod.boxcox(OLS("y ~ x + z", SKEWED).fit(), shift=float(limit) + 0.1).lmbda,
        lambda: box_cox(SKEWED.y - SKEWED.y.min() + 0.1, D.x, D.z),
        1e-6,
    ),
    "an offset for Box-Cox": Case(
        lambda: linmod.boxcox(OLS("y ~ z + offset(x)", D).fit()),
        "move it to the left side",
        lambda: linmod.boxcox(OLS("y - x ~ z", D).fit()).lmbda,
        lambda: box_cox(D.y - D.x, D.z),
        1e-6,
    ),
    **{
        f"{predictor} below zero for Box-Tidwell": Case(
            lambda predictor=predictor: tidwell_power(predictor),
            "as in the term (.*), or exclude",
            tidwell_power,
            lambda: box_tidwell(CURVED.y, D.z - 1, D.x),
            1e-6,
        )
        for predictor in ("`a b`", "I(z - 4)", "{z - 4}")
    },
    "too few steps for Box-Tidwell": Case(
        lambda: linmod.box_tidwell(OLS("y ~ z + x", CURVED).fit(), "z", maxiter=1),
        "Raise maxiter",
        lambda: linmod.box_tidwell(OLS("y ~ z + x", CURVED).fit(), "z", maxiter=100).powers,
        lambda: box_tidwell(CURVED.y, D.z, D.x),
        1e-6,
    ),
    "counts for proportions": proportions("i", D.i),
    "counts with an awkward name": proportions("`all in`", D.i + D.f),
    "a sum of counts": proportions("i + f", D.i + D.f),
    "an offset for ACE": Case(
        lambda: linmod.ace("y ~ a + offset(x)", D),
        "Make it a term, and name that in linear=",
        lambda: ace_fit("y ~ a + x", ["y", "x"]),
        lambda: r_squared(dummies(D.a), D.x),
    ),
    "a pair of factors for ACE": Case(
        lambda: linmod.ace("y ~ a:b", D),
        r"(interaction\(.*\)) for a pair",
        lambda code: ace_fit(f"y ~ {code}", ["y"]),
        lambda: r_squared(dummies(CELL)),
    ),
}


def reloaded(formula, data=D, functions=None, **names):
    OLS(formula, data, eval_env=names).fit().save("fit")
    return linmod.load("fit", functions=functions)


def cube(values):
    return values**3


FILES = {
    "a function of one's own": Case(
        lambda: reloaded("y ~ cube(x)", cube=cube),
        r"by name: (.*)\.$",
        lambda code: eval(
            code.replace("...", "cube"), {"load": linmod.load, "path": "fit", "cube": cube}
        ).predict(D),
        lambda: fitted(D.y, D.x**3),
    ),
    "a method that a file may not run": Case(
        lambda: reloaded("y ~ x.apply(abs)", abs=abs),
        "Put that step in a function of your own",
        lambda: reloaded("y ~ f(x)", D, own := {"f": lambda x: x.apply(abs)}, **own).predict(D),
        lambda: fitted(D.y, D.x.abs()),
    ),
}

CASES = EXPRESSIONS | ROWS | GROUPS | TEXT | SOURCES | FORMULAIC | SEARCHES | FILES


def answer(outcome):
    """The coefficients and standard errors of a model or a fit. Numbers stand for themselves."""
    if isinstance(outcome, float | np.ndarray | pd.Series):
        return outcome
    fit = outcome.fit() if isinstance(outcome, OLS | WLS | GLS | MixedLM) else outcome
    return fit.params, fit.bse


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_advice_gives_the_right_fit(case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises((linmod.LinmodError, linmod.LinmodWarning), match=case.advice) as caught:
        case.wrong()
    code = re.search(case.advice, str(caught.value)).groups()
    close(answer(case.follow(*code)), case.right(), case.rtol)
