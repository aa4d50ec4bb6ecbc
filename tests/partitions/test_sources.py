import io
import pickle
import warnings

import numpy as np
import pandas as pd
import polars
import pytest

import linmod
from linmod import OLS, WLS, Chunks
from linmod.design import cell_counts
from linmod.display import progress
from tests.partitions.partitioning import as_chunks, as_dask, assert_same_fit, split
from tests.support import close, random_frame


def csv_chunks(data, rows, **options):
    text = data.to_csv(index=False)
    chunks = Chunks(lambda: pd.read_csv(io.StringIO(text), chunksize=rows, **options))
    return chunks, pd.read_csv(io.StringIO(text), **options)


def drifting():
    """Read in chunks of 20, most of its columns change their type somewhere."""
    data = random_frame(0, 80).astype({"i": "Int64"})
    data["code"] = [*[1, 2] * 20, *["2", "north", "south", "east"] * 10]
    data["flag"] = (data.x > 0).astype(object)
    data["day"] = pd.date_range("2020-01-01", periods=80).to_numpy()[data.t.argsort()]
    data.loc[:19, ["a", "day"]] = None
    data.loc[70, ["i", "flag"]] = None
    data.loc[40:59, "z"] = np.nan
    return data


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ C(i) + flag",
        "y ~ i*flag",
        "y ~ a + I(x * (a == 'q'))",
        "y ~ C(code) + x",
        "y ~ poly(z, 2) + day",
    ],
)
def test_dtypes_may_drift_between_chunks(formula):
    chunks, whole = csv_chunks(drifting(), 20, parse_dates=["day"])
    fit, expected = OLS(formula, chunks).fit(), OLS(formula, whole).fit()
    assert_same_fit(fit, expected)
    close(fit.marginal_means([]).table, expected.marginal_means([]).table)


def test_clusters_are_matched_across_types():
    chunks, whole = csv_chunks(drifting(), 20)
    fits = [
        OLS("y ~ x", data).fit(cov_type="cluster", cov_kwds={"groups": "code"})
        for data in (chunks, whole)
    ]
    assert_same_fit(*fits)


@pytest.mark.parametrize("labels", [["01", "02"], ["1.10", "1.2"], ["TRUE", "FALSE"]])
def test_labels_that_lose_their_spelling_in_some_chunks_are_not_split(labels):
    data = random_frame(0).assign(code=[*labels * 39, "A7", "A7"])
    chunks, remedy = csv_chunks(data, 40)[0], r"dtype=\{'code': str\}"
    with pytest.raises(linmod.DataError, match=remedy):
        OLS("y ~ C(code)", chunks)
    with pytest.raises(linmod.DataError, match=remedy):
        OLS("y ~ x", chunks).fit(cov_type="cluster", cov_kwds={"groups": "code"})
    assert OLS("y ~ C(code)", csv_chunks(data, 40, dtype={"code": str})[0]).fit().rank == 3


def test_categories_may_differ_between_partitions():
    data = random_frame(1).sort_values("a")
    parts = [part.astype({"a": "category"}) for part in split(data, 3)]
    assert_same_fit(OLS("y ~ a", as_chunks(parts)).fit(), OLS("y ~ a", data).fit())
    declared = data.astype({"a": pd.CategoricalDtype(list("rzqp"), ordered=True)})
    for formula in ("y ~ a", "y ~ C(a)", "y ~ as.numeric(a) + I(a > 'z')"):
        assert_same_fit(
            OLS(formula, as_dask(split(declared, 3))).fit(), OLS(formula, declared).fit()
        )
    orders = [
        data.astype({"a": pd.CategoricalDtype(list(o), ordered=True)}) for o in ("pqr", "rqp")
    ]
    with pytest.raises(linmod.DataError, match="ordered categories of 'a' differ"):
        OLS("y ~ a", as_chunks(orders))


def test_a_level_that_only_incomplete_rows_have_is_dropped():
    data = random_frame(2)
    data.loc[data.a == "p", "x"] = np.nan
    assert_same_fit(OLS("y ~ a*x", as_chunks(split(data, 2))).fit(), OLS("y ~ a*x", data).fit())


def test_a_few_tiny_values_are_not_erased_by_a_shift():
    data = random_frame(3, 3000).assign(b="u")
    data.loc[1:4, "b"], data.loc[1:4, "t"] = "v", 1e-14 * np.arange(1, 5)
    fits = [OLS("y ~ 0 + b + b:t", given).fit() for given in (as_chunks([data]), data)]
    close(fits[0].params, fits[1].params, 1e-10)


def test_chunks_of_other_frames_number_their_rows_throughout():
    data = random_frame(3)
    makers = [
        polars.from_pandas,
        lambda d: polars.from_pandas(d).to_arrow(),
        lambda d: d.to_dict("list"),
    ]
    parts = [make(data[30 * k : 30 * k + 30]) for k, make in enumerate(makers)]
    fit, expected = OLS("y ~ .", as_chunks(parts)).fit(), OLS("y ~ .", data).fit()
    pd.testing.assert_series_equal(fit.resid.compute(), expected.resid)


def test_parquet_files_folders_and_patterns(tmp_path):
    data = random_frame(4, 120).sort_values("b", ignore_index=True)
    expected = OLS("y ~ x + a + b", data).fit()
    data.to_parquet(tmp_path / "keyed", partition_cols=["b"])
    (tmp_path / "parts").mkdir()
    for k in range(12):
        data[10 * k : 10 * k + 10].to_parquet(tmp_path / "parts" / f"part.{k}.parquet")
    for path in ("keyed", "keyed/*/*.parquet", "parts"):
        fit = OLS("y ~ x + a + b", Chunks.from_parquet(tmp_path / path, rows=25)).fit()
        assert_same_fit(fit, expected)
        pd.testing.assert_series_equal(fit.resid.compute(), expected.resid)
    assert Chunks.from_parquet(tmp_path / "parts/*.parquet").compute().equals(data)
    with pytest.raises(linmod.DataError, match="no Parquet file"):
        Chunks.from_parquet(tmp_path / "none")
    (tmp_path / "text").write_text("y,x")
    with pytest.raises(linmod.DataError, match="not a Parquet file"):
        OLS("y ~ x", Chunks.from_parquet(tmp_path / "text"))


def test_parquet_keeps_labels_long_integers_and_keys(tmp_path):
    data = random_frame(4).set_axis(pd.RangeIndex(100, 260, 2))
    data.to_parquet(tmp_path / "labelled")
    assert Chunks.from_parquet(tmp_path / "labelled", rows=30).compute().index.equals(data.index)
    data["id"] = (2**60 + data.i).astype("Int64").mask(data.index == 200)
    data["b"] = data.b.replace({"u": "u/1 é"}).mask(data.index == 102)
    # Polars writes no pandas types, and keeps the keys in the files too.
    polars.from_pandas(data).write_parquet(tmp_path / "both", partition_by="b")
    data.dropna().to_parquet(tmp_path / "keyed", partition_cols=["b", "f"])
    (tmp_path / "keyed" / "_SUCCESS").touch()
    expected = OLS("y ~ C(id) + b + f", data).fit()
    for folder in ("both", "keyed"):
        fit = OLS("y ~ C(id) + b + f", Chunks.from_parquet(tmp_path / folder)).fit()
        pd.testing.assert_series_equal(fit.params, expected.params, rtol=1e-10)


def test_the_passes_are_those_of_the_cost_model():
    parts, calls = split(random_frame(5, 400), 2), []
    chunks = Chunks(lambda: calls.append(1) or iter(parts))
    fit = OLS("y ~ poly(x, 2) + scale(z) + a*b + C(i)", chunks).fit()
    assert len(calls) == 2
    fit.summary(), fit.anova(3), fit.vif(), fit.drop1(), fit.marginal_means("a").pairwise()
    linmod.stepwise(fit).best.summary(), linmod.best_subsets(fit).table, fit.resid
    assert len(calls) == 2
    for name, options in [("HC3", {}), ("cluster", {"groups": "g"}), ("HAC", {})]:
        fit.get_robustcov_results(name, **options)
    assert len(calls) == 5
    linmod.Lasso("y ~ x + a", chunks).fit("bic").refit()
    assert len(calls) == 7


def test_dask_series_as_options():
    data = random_frame(6)
    frame = as_dask(split(data, 2))
    fits = [
        WLS("y ~ x", d, 1 / d.w, subset=d.z > 2).fit(cov_type="cluster", cov_kwds={"groups": d.g})
        for d in (frame, data)
    ]
    assert_same_fit(*fits)
    close(
        frame.assign(r=OLS("y ~ x", frame).fit().resid).compute().r, OLS("y ~ x", data).fit().resid
    )


def test_threads_leave_the_warning_filters_alone():
    seen = []

    def double(values):
        seen.append(warnings.filters[0])
        return 2 * values

    data = random_frame(0)
    new, fit = as_dask([data[:40], data[40:]]), OLS("y ~ double(i)", data).fit()
    seen.clear()
    close(fit.predict(new).compute(), fit.fittedvalues)
    assert seen
    assert ("ignore", None, Warning, None, 0) not in seen


def test_marginal_means_with_too_many_cells_to_keep(monkeypatch):
    data = random_frame(7, 300).assign(inner=lambda d: d.a + d.c, two=lambda d: d.i % 2)
    formula = "y ~ a/inner + b + g + two"
    with pytest.warns(linmod.RankWarning):
        expected = OLS(formula, data).fit().marginal_means("b")
        monkeypatch.setattr(cell_counts, "_MOST_ENTRIES", 50)
        fit = OLS(formula, as_chunks(split(data, 3))).fit()
    assert str(fit.marginal_means("b")) == str(expected)
    with pytest.raises(linmod.InferenceError, match="how often the levels"):
        fit.marginal_means("b", weights="proportional")


def standardize(x):
    return (x - x.mean()) / x.std()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ bs(x, df=5)", {}, "quantiles.*knots="),
        ("y ~ cr(x, df=4)", {}, "quantiles"),
        ("y ~ lag(x)", {}, "depends on the other rows"),
        ("y ~ I(x - x.mean())", {}, r"x.mean\(\) would summarize each partition"),
        ("y ~ I(x / sd(x))", {}, "would summarize"),
        ("y ~ pd.cut(x, 3)", {}, "depends on the other rows"),
        ("y ~ x.rank()", {}, "depends on the other rows"),
        ("y ~ own(x)", {"eval_env": {"own": standardize}}, "depends on the other rows"),
        ("y ~ x", {"subset": "x > median(x)"}, "would summarize"),
        ("y ~ x", {"subset": "scale(x) > 0"}, "depends on the other rows"),
        ("y ~ x", {"weights": np.ones(80)}, "name of a column"),
        ("y ~ x", {"subset": "x > 100"}, "subset= selects none"),
        ("y ~ x", {"weights": "x"}, "negative value"),
        ("y ~ log(x)", {}, "undefined"),
        ("y ~ zz", {}, "no column 'zz'. Did you mean 'z'"),
        ("y ~ poly(i, 4)", {}, "more than 4 distinct"),
        ("y ~ as.character(z)", {"subset": "z < 0"}, "No rows"),
        ("a ~ x", {}, "must be numbers"),
    ],
)
def test_what_cannot_work_says_so(formula, options, message):
    with pytest.raises(linmod.LinmodError, match=message):
        WLS(formula, as_chunks(split(random_frame(0), 2)), **options)


@pytest.mark.parametrize("name", ["x", "a"])
def test_filling_a_rare_gap_from_the_other_rows_is_noticed(name):
    def fill(values):
        return values.fillna(values.mean() if name == "x" else values.mode()[0])

    data = random_frame(0, 3000)
    data.loc[701, name] = None
    with pytest.raises(linmod.FormulaError, match="depends on the other rows"):
        OLS(f"y ~ fill({name})", as_chunks([data[:1500], data[1500:]]))
    with pytest.raises(linmod.FormulaError, match="depends on the other rows"):
        OLS(f"y ~ fill({name})", data).fit().predict(data[700:702])
    constant = "y ~ x.fillna(0) + a.str.strip().str.upper()"
    assert_same_fit(OLS(constant, as_chunks([data])).fit(), OLS(constant, data).fit())


def test_values_for_all_the_rows_are_not_matched_to_each_partition():
    data = random_frame(0, 40)
    chunks = as_chunks([data[:20], data[20:].reset_index(drop=True)])
    fit = OLS("y ~ x", chunks).fit()
    with pytest.raises(linmod.OptionError, match="name of a column"):
        fit.get_prediction(chunks, weights=data.w).summary_frame().compute()
    with pytest.raises(linmod.OptionError, match="one number"):
        fit.get_prediction(weights=data.w)
    with pytest.raises(linmod.ArgumentError, match="no option 'level'"):
        fit.get_influence().flagged(level=0.1)


def test_misread_text_is_judged_on_all_the_chunks():
    data = random_frame(0).astype({"x": object})
    data.loc[75, "x"] = "?"
    with pytest.raises(linmod.DataError, match=r"look like numbers.*na_values=\['\?'\]"):
        OLS("y ~ x", csv_chunks(data, 20)[0])


def test_sources_that_cannot_be_read_twice():
    parts = split(random_frame(0), 2)
    with pytest.raises(linmod.ArgumentError, match="takes a function"):
        Chunks(iter(parts))
    with pytest.raises(linmod.ArgumentError, match="returned a DataFrame"):
        OLS("y ~ x", Chunks(lambda: parts[0]))
    once = iter(parts)
    with pytest.raises(linmod.DataError, match="80 rows at first, but 0 now"):
        OLS("y ~ x", Chunks(lambda: once))
    with pytest.raises(linmod.DataError, match="gave no rows"):
        OLS("y ~ x", Chunks(list))
    with pytest.raises(linmod.DataError, match="no column 'x'"):
        OLS("y ~ x", as_chunks([*parts, parts[-1].drop(columns="x")]))


def test_analyses_that_need_all_the_rows_say_so():
    chunks = as_chunks(split(random_frame(0), 2))
    fit = OLS("y ~ x + a", chunks).fit()
    checks = [
        getattr(linmod.diagnostics, name) for name in linmod.diagnostics.__all__ if name.islower()
    ]
    for call in [*checks, type(fit).diagnose, type(fit).augment, lambda f: f.model.exog]:
        with pytest.raises(linmod.InferenceError, match="in partitions"):
            call(fit)
    with pytest.raises(linmod.DataError, match="only OLS, WLS, MultivariateOLS, IV, PCR"):
        linmod.GLS("y ~ x", chunks)
    copy = pickle.loads(pickle.dumps(fit))
    assert str(copy.summary()) == str(fit.summary())
    with pytest.raises(linmod.InferenceError, match="pickled model"):
        copy.get_robustcov_results("HC1")


def test_a_warning_is_given_once_and_a_long_pass_shows_progress(monkeypatch, capsys):
    data = random_frame(0).replace({"a": {"q": "P"}})
    monkeypatch.setattr(progress, "SILENT_SECONDS", 0)
    with pytest.warns(linmod.DataWarning) as caught:
        OLS("y ~ a + I(a == 'p'):x", as_chunks(split(data, 3)))
    assert [warning.filename for warning in caught] == [__file__] * 2
    assert "Pass 2" in capsys.readouterr().err
