"""Editing the data after a fit changes none of its results."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import linmod
from linmod import OLS, WLS, DataError
from linmod.design import screening
from linmod.design.data import frames
from linmod.design.data.checksums import checksums
from tests.support import close, random_frame

N = 5000
needs_sharing = pytest.mark.skipif(not frames.copies_on_write(), reason="every column is copied")


@pytest.fixture(autouse=True)
def share_short_columns(monkeypatch):
    for module in (frames, screening):
        monkeypatch.setattr(module, "SHARE_FROM_ROWS", N)


def numbers():
    data = random_frame(0, N)[["y", "x", "w", "i", "z"]]
    return (10 * data).round().assign(g=np.arange(N) % 9)


def everything(fit):
    return [
        fit.resid,
        fit.get_influence().hat_matrix_diag,
        fit.model.endog,
        fit.model.fit().params,
        fit.update().params,
        fit.update(". ~ . - x").params,
        fit.get_robustcov_results("cluster", groups="g").bse,
        fit.marginal_means("g").table.select_dtypes(float),
        linmod.stepwise(fit).best.params,
    ]


def fitted(data, subset):
    return WLS("y ~ x + log(i) + C(g)", data, "w", subset=subset).fit()


@pytest.mark.parametrize("subset", [None, "z > 20"])
@pytest.mark.parametrize(
    "dtype",
    ["float64", "float32", "Float64", "Float32", "int64", "Int64", "double[pyarrow]", object],
)
def test_edits_of_a_pandas_frame(dtype, subset):
    data = numbers().astype(dtype)
    fit, expected = fitted(data, subset), fitted(data.copy(), subset)
    for name in data:
        data.loc[:500, name] = 7
    for found, right in zip(everything(fit), everything(expected), strict=True):
        close(found, right, 1e-13)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas, dict])
def test_edits_of_the_frame_that_the_data_were_made_from(convert):
    data = numbers()
    fit, expected = fitted(given := convert(data), None), fitted(data.copy(), None)
    for name in data:
        data.loc[:500, name] = 7
        if not isinstance(given, pa.Table):
            given[(3, name) if isinstance(given, pl.DataFrame) else name] = 7
    for found, right in zip(everything(fit), everything(expected), strict=True):
        close(found, right, 1e-13)


def test_the_nullable_response_of_a_long_frame(monkeypatch):
    monkeypatch.undo()
    data = random_frame(0, 50_000).astype({"y": "Float64"})
    fit = OLS("y ~ x", data).fit()
    data.loc[:5000, "y"] = 0.0
    assert fit.update().params.equals(fit.params)


@pytest.mark.parametrize("backend", [pytest.param("pandas", marks=needs_sharing), "arrow"])
@pytest.mark.parametrize(("subset", "gap"), [(None, 1.0), ("z > 20", 1.0), (None, np.nan)])
@pytest.mark.parametrize("name", ["y", "i", "w", "g"])
def test_an_edit_that_nothing_guards_against_is_an_error(name, subset, gap, backend, monkeypatch):
    monkeypatch.setattr(frames, "_BYTES_WORTH_COPYING", 0)
    arrays = {key: column.to_numpy(copy=True) for key, column in numbers().items()}
    arrays["y"][9] = gap
    fit = fitted(
        pa.table(arrays) if backend == "arrow" else pd.DataFrame(arrays, copy=False), subset
    )
    # The sum of the column stays as it was.
    arrays[name][:] = arrays[name][::-1].copy()
    for refit in (fit.update, lambda: fit.update(". ~ . - x")):
        with pytest.raises(DataError, match=f"behind column '{name}' was edited"):
            refit()


@needs_sharing
@pytest.mark.parametrize("gap", [1.0, np.nan])
@pytest.mark.parametrize("dtype", [float, int])
def test_an_edit_of_a_column_that_is_read_in_blocks_is_an_error(dtype, gap):
    arrays = {key: numbers()[key].to_numpy(dtype=float, copy=True) for key in ("y", "x")}
    arrays["y"][9], arrays["x"] = gap, arrays["x"].astype(dtype)
    fit = OLS("y ~ x", pd.DataFrame(arrays, copy=False)).fit()
    arrays["x"][20] += 1
    for use in (lambda: fit.resid, lambda: fit.model.exog, lambda: fit.HC3_se, fit.model.fit):
        with pytest.raises(DataError, match="behind column 'x' was edited"):
            use()


@pytest.mark.parametrize("dtype", ["f8", "f4", "i8", "i1", "?", "M8[s]"])
def test_a_checksum_notices_any_one_value(dtype):
    values = (np.arange(N) % 2).astype(dtype)
    edits = [values, values[::-1]]
    for place in (0, 1020, 1022, N - 2):
        edits.append(values.copy())
        edits[-1][place] = values[1]
    assert len(set(checksums(edits))) == len(edits)


@needs_sharing
@pytest.mark.parametrize(("dtype", "gap"), [(float, 1), (float, np.nan), (int, 1)])
def test_long_columns_are_not_copied(dtype, gap, monkeypatch):
    # Each thread has blocks of its own, whose size does not depend on the rows.
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    values = np.random.default_rng(0).integers(100, size=(400_000, 21)).astype(dtype)
    values[::33, 1] = gap
    data = pd.DataFrame(values).add_prefix("x")
    OLS("x0 ~ .", data[:100]).fit()
    tracemalloc.start()
    OLS("x0 ~ .", data).fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.memory_usage().sum() / 4


@pytest.mark.parametrize("edited", [["g"], ["g", "y", "w", "kept"]])
@pytest.mark.parametrize("wrap", [lambda column: column.array, pl.from_pandas])
def test_edits_of_groups_weights_and_subsets(edited, wrap):
    data = numbers().assign(kept=lambda d: (d.z > 20).astype("boolean"))
    model = WLS("y ~ x", data, wrap(data.w), subset=wrap(data.kept))
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": "g"})
    for name in edited:
        data.loc[:500, name] = data[name].iloc[0]
    close(fit.update().bse, fit.bse, 1e-13)
