"""Finding Parquet files, and writing lazy results to them."""

import shutil

import dask.dataframe
import pandas as pd
import pyarrow.dataset
import pytest

import linmod
from linmod import OLS, Chunks, DataError
from tests.support import random_frame

DATA = random_frame(0, 120)[["y", "x", "a", "i"]].assign(year=[9] * 40 + [10] * 40 + [11] * 40)


@pytest.fixture
def folder(tmp_path):
    """As a writer leaves it, below folders whose names would mislead."""
    root = tmp_path / "_work" / "run=7" / "d"
    for year, rows in DATA.groupby("year"):
        (root / f"year={year}").mkdir(parents=True)
        rows.drop(columns="year").to_parquet(root / f"year={year}" / "0.parquet", index=False)
    for hidden in ("_temporary/0", ".trash", "year=9/_temporary"):
        shutil.copytree(root / "year=10", root / hidden / "year=10")
    shutil.copy(root / "year=9" / "0.parquet", root / "year=9" / "_old.parquet")
    (root / "_SUCCESS").touch()
    (root / "year=9" / ".0.parquet.crc").touch()
    return root


@pytest.mark.parametrize(
    "paths",
    [
        [""],
        ["**/*.parquet"],
        ["**"],
        ["*/*"],
        ["year=*"],
        ["year=9", "year=1?/*.parquet"],
        [f"year={year}/0.parquet" for year in (9, 10, 11)],
    ],
)
def test_the_rows_are_those_that_pyarrow_finds_in_natural_order(folder, paths):
    assert pyarrow.dataset.dataset(folder, partitioning="hive").count_rows() == len(DATA)
    found = Chunks.from_parquet([folder / path for path in paths]).compute()
    pd.testing.assert_frame_equal(found, DATA)


def test_a_list_keeps_its_order_and_hidden_names_can_be_asked_for(folder):
    found = Chunks.from_parquet([folder / "year=11", folder / "year=9"]).compute()
    assert found.year.unique().tolist() == [11, 9]
    for path in ("_temporary", "_temp*/**/*.parquet", "year=9/_old.parquet"):
        assert len(Chunks.from_parquet(folder / path).compute()) == 40


def test_a_pattern_that_finds_both_files_and_folders(tmp_path):
    (tmp_path / "2.parquet").mkdir()
    DATA[:50].to_parquet(tmp_path / "1.parquet")
    DATA[50:].to_parquet(tmp_path / "2.parquet" / "part-0.parquet")
    for pattern in ("*", "*.parquet", "**/*.parquet", "**"):
        assert Chunks.from_parquet(tmp_path / pattern).compute().y.tolist() == DATA.y.tolist()


def test_a_file_that_has_gone(folder):
    fit = OLS("y ~ x", Chunks.from_parquet(folder)).fit()
    shutil.rmtree(folder / "year=11")
    with pytest.raises(DataError, match="has been removed"):
        fit.resid.compute()
    assert OLS("y ~ x", Chunks.from_parquet(folder)).nobs == 80


def test_a_stray_file_is_named(folder):
    (folder / "notes.txt").write_text("y,x")
    with pytest.raises(DataError, match=r"notes.txt is not a Parquet file.*\*\*/\*.parquet"):
        Chunks.from_parquet(folder)
    assert OLS("y ~ x", Chunks.from_parquet(folder / "**/*.parquet")).nobs == 120


LAZY_FRAMES = {
    "flagged": lambda fit, data: fit.get_influence().flagged(),
    "none flagged": lambda fit, data: fit.get_influence().flagged(leverage=0.99, alpha=1e-9),
    "influence": lambda fit, data: fit.get_influence().summary_frame(),
    "table": lambda fit, data: fit.get_influence().summary_table(),
    "outliers": lambda fit, data: fit.outlier_test(cutoff=0.5),
    "fitted": lambda fit, data: fit.get_prediction().summary_frame(),
    "new": lambda fit, data: fit.get_prediction(data).summary_frame(),
    "dfbetas": lambda fit, data: fit.get_influence().dfbetas,
    "resid": lambda fit, data: fit.resid.to_frame("resid"),
}


@pytest.mark.parametrize("name", LAZY_FRAMES)
@pytest.mark.parametrize("label", [int, "r{:03}".format], ids=["numbers", "text"])
def test_lazy_frames_can_be_written(name, label, tmp_path):
    rows = DATA.assign(y=DATA.y.where(DATA.index != 3, 40)).rename(index=label)
    data = dask.dataframe.from_pandas(rows, npartitions=3)
    lazy = LAZY_FRAMES[name](OLS("y ~ x + a", data, subset="year != 10").fit(), data)
    lazy.to_parquet(tmp_path)
    pd.testing.assert_frame_equal(
        dask.dataframe.read_parquet(tmp_path).compute(),
        lazy.compute(),
        check_dtype=False,
        check_index_type=False,
        check_column_type=False,
    )


def test_lazy_predictions_of_other_estimators_can_be_written(tmp_path):
    data = dask.dataframe.from_pandas(DATA, npartitions=2)
    models = linmod.MixedLM("y ~ x + (1 | a)", DATA), linmod.RLM("y ~ x", DATA)
    for k, fit in enumerate(model.fit() for model in models):
        fit.get_prediction(data).summary_frame().to_parquet(tmp_path / str(k))
        pd.testing.assert_frame_equal(
            pd.read_parquet(tmp_path / str(k)).rename_axis(None),
            fit.get_prediction(DATA).summary_frame(),
        )
