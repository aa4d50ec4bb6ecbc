"""Arrow data give the fit of the pandas frame that they came from, however they arrive."""

import io

import dask.dataframe
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from linmod import OLS, WLS, Chunks, DataError, DataWarning, Lasso, MixedLM
from tests.support import close, random_frame

DATA = random_frame(0)[["y", "x", "a", "w"]]
SORTED = DATA.sort_values("y").query("x > -1")
LABELLED = {
    "unnamed": SORTED,
    "named": SORTED.rename_axis("row"),
    "text": SORTED.rename(index="r{}".format),
    "dates": SORTED.set_axis(pd.to_datetime(SORTED.index, unit="D", utc=True)),
    "two levels": SORTED.set_index([SORTED.a.rename("k"), SORTED.index]),
    "also a column": SORTED.set_index("a", drop=False),
    "range": DATA[10::2],
}


def through_parquet(table, folder):
    pq.write_table(table, folder / "rows.parquet", row_group_size=30)
    return Chunks.from_parquet(folder, rows=25)


SOURCES = {
    "table": lambda table, folder: table,
    "batch": lambda table, folder: table.combine_chunks().to_batches()[0],
    "chunks": lambda table, folder: Chunks(lambda: [table]),
    "parquet": through_parquet,
}


def computed(values):
    return values.compute() if hasattr(values, "compute") else values


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("index", LABELLED)
def test_a_stored_index_labels_the_rows(index, source, tmp_path):
    data = LABELLED[index]
    given = SOURCES[source](pa.Table.from_pandas(data), tmp_path)
    fit, expected = OLS("y ~ .", given).fit(), OLS("y ~ .", data).fit()
    pd.testing.assert_series_equal(fit.params, expected.params)
    pd.testing.assert_series_equal(computed(fit.resid), expected.resid)
    pd.testing.assert_series_equal(computed(fit.predict(given)), expected.fittedvalues)


def test_other_models_leave_the_index_out_too():
    table = pa.Table.from_pandas(SORTED)
    close(Lasso("y ~ .", table).fit(0.1).params, Lasso("y ~ .", SORTED).fit(0.1).params)
    assert MixedLM("y ~ . + (1 | a)", table).exog_names == ["Intercept", "x", "w"]
    assert OLS(table["y"], table.drop_columns(["y", "a"])).exog_names == ["x", "w"]


def test_tables_that_have_outgrown_their_metadata():
    for table, rows in [
        (pa.Table.from_pandas(SORTED).select(["y", "x"]), SORTED),
        (pa.Table.from_pandas(DATA[10:][["y", "x"]]).slice(5), DATA[15:]),
    ]:
        expected = OLS("y ~ x", rows.reset_index(drop=True)).fit()
        pd.testing.assert_series_equal(OLS("y ~ .", table).fit().resid, expected.resid)


def test_the_index_of_a_table_can_still_be_named():
    data = LABELLED["named"]
    fit = OLS("y ~ row", pa.Table.from_pandas(data)).fit()
    close(fit.params, OLS("y ~ row", data.reset_index()).fit().params)


def test_a_series_of_weights_finds_its_rows():
    table, expected = pa.Table.from_pandas(SORTED), WLS("y ~ x", SORTED, "w").fit().params
    for weights in (DATA.w, SORTED.w[::-1], table["w"], table["w"].to_pandas()):
        close(WLS("y ~ x", table, weights).fit().params, expected)
    with pytest.warns(DataWarning, match="by position"):
        WLS("y ~ x", pa.Table.from_pandas(DATA.sort_values("y")), DATA.w)


def from_dask_files(folder):
    dask.dataframe.from_pandas(SORTED, 2, sort=False).to_parquet(folder)
    return pl.read_parquet(folder / "*.parquet")


@pytest.mark.parametrize(
    "lose",
    [
        lambda folder: pl.from_arrow(pa.Table.from_pandas(SORTED)),
        lambda folder: pa.Table.from_pandas(SORTED).replace_schema_metadata(),
        lambda folder: pd.read_csv(io.StringIO(SORTED.to_csv())),
        lambda folder: pl.read_csv(io.StringIO(SORTED.to_csv())),
        lambda folder: Chunks(lambda: pd.read_csv(io.StringIO(SORTED.to_csv()), chunksize=50)),
        lambda folder: SORTED.reset_index(),
        from_dask_files,
    ],
)
def test_the_dot_warns_of_an_index_that_a_reader_has_lost(lose, tmp_path):
    data = lose(tmp_path)
    with pytest.warns(DataWarning, match="row labels") as caught:
        OLS("y ~ .", data)
    others = str(caught[0].message).split("write ")[1].split(" in place of")[0]
    close(OLS(f"y ~ {others}", data).fit().params, OLS("y ~ .", SORTED).fit().params)


def test_a_real_variable_called_index_is_no_lost_index():
    assert "index" in OLS("y ~ .", DATA.rename(columns={"x": "index"})).exog_names


def dictionary(order, **options):
    codes = pa.array(DATA.a.map(order.index), pa.uint8())
    return pa.DictionaryArray.from_arrays(codes, list(order), **options)


def with_a(column):
    return pa.Table.from_pandas(DATA).set_column(2, "a", column)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize(
    ("table", "reference"),
    [
        (with_a(dictionary("rqp")), "p"),
        (with_a(dictionary("rqp")).replace_schema_metadata(), "p"),
        (with_a(pa.chunked_array([dictionary("rqp")[:40], dictionary("qpr")[40:]])), "p"),
        (with_a(dictionary("qzrp", ordered=True)), "q"),
        (pa.Table.from_pandas(DATA.astype({"a": pd.CategoricalDtype(list("zrpq"))})), "r"),
        (pl.from_pandas(DATA).cast({"a": pl.Enum(list("rpq"))}).to_arrow(), "r"),
        (pl.from_pandas(DATA).cast({"a": pl.Categorical}).to_arrow(), "p"),
    ],
)
def test_the_reference_level_of_a_dictionary(table, reference, source, tmp_path):
    fit = OLS("y ~ a", SOURCES[source](table, tmp_path)).fit()
    close(fit.params["Intercept"], DATA.y[DATA.a == reference].mean())


@pytest.mark.parametrize(
    "values", [["q", None, "p", "q"], [2.0, np.nan, 1.0, 2.0], [2, None, 1, 2]]
)
def test_a_dictionary_may_hold_nulls_and_repeats(values):
    codes = np.arange(80) % 4
    column = pa.DictionaryArray.from_arrays(pa.array(codes, mask=np.arange(80) == 0), values)
    table = with_a(column)
    plain = DATA.assign(a=np.array(["q", None, "p", "q"])[codes])[1:]
    as_dtype = DATA.assign(a=pd.arrays.ArrowExtensionArray(column))
    for data in (table, as_dtype, Chunks(lambda: table.to_batches(30))):
        fit = OLS("y ~ a", data).fit()
        assert fit.nobs == 59
        close(fit.params, OLS("y ~ a", plain).fit().params)


def test_columns_of_one_name_are_refused():
    with pytest.raises(DataError, match="2 columns named 'x'"):
        OLS("y ~ x", pa.table([DATA.y, DATA.x, DATA.w], names=["y", "x", "x"]))
