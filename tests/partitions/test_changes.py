"""Every pass must read the same rows, in whatever order and however they are divided."""

import dask.dataframe
import numpy as np
import pandas as pd
import pytest

import linmod
from linmod import OLS, WLS, Chunks, DataError
from tests.partitions.partitioning import as_chunks, as_dask
from tests.support import close, random_frame

DATA = random_frame(0, 120).assign(
    day=pd.date_range("2020-01-01", periods=120), id=2**60 + np.arange(120) % 2
)
CHANGED = "must be the same each time|open the same data"


def thirds(data=DATA):
    return [data[k : k + 40] for k in (0, 40, 80)]


def model_of(data):
    return WLS("y ~ x + a + day + C(id) + offset(t)", data, "w", subset="z > 2")


def one_value(name, change):
    def edit(part):
        part = part.copy()
        part.loc[part.index[5], name] = change(part[name].iloc[5])
        return part

    return edit


EDITS = {
    **{name: one_value(name, lambda value: value * (1 + 1e-15)) for name in "yxwtz"},
    "a": one_value("a", lambda value: "p" if value != "p" else "q"),
    "day": one_value("day", lambda value: value + pd.Timedelta(hours=1)),
    "id": one_value("id", lambda value: value ^ 1),
    "gap": one_value("x", lambda value: np.nan),
    "signs": lambda part: part.assign(y=-part.y, x=-part.x),
    "reversed": lambda part: part.assign(x=part.x.to_numpy()[::-1]),
    "swapped": lambda part: part.assign(x=part.t, t=part.x),
    "fewer": lambda part: part[:19],
    "none": lambda part: part[:0],
}


@pytest.mark.parametrize("source", [as_chunks, as_dask])
@pytest.mark.parametrize("edit", EDITS)
def test_a_change_after_the_fit(edit, source):
    parts = thirds()
    fit = model_of(source(parts)).fit()
    lazy = fit.resid
    parts[1] = EDITS[edit](parts[1])
    for action in (lazy.compute, lambda: fit.press, lambda: fit.update(". ~ x + b")):
        with pytest.raises(DataError, match=CHANGED):
            action()


@pytest.mark.parametrize("edit", ["x", "a", "fewer"])
@pytest.mark.parametrize("is_dask", [False, True])
def test_a_change_between_the_passes_of_a_fit(edit, is_dask):
    seen = set()

    def read(k):
        part = EDITS[edit](thirds()[k]) if k in seen else thirds()[k]
        seen.add(k)
        return part

    data = Chunks(lambda: map(read, range(3)))
    if is_dask:
        data = dask.dataframe.from_map(read, range(3), meta=DATA[:0], enforce_metadata=False)
    with pytest.raises(DataError, match="120 rows at first" if edit == "fewer" else f"of '{edit}'"):
        model_of(data)


@pytest.mark.parametrize("name", "xy")
@pytest.mark.parametrize("change", [np.negative, np.flip, lambda v: np.nextafter(v, np.inf)])
def test_changes_to_two_rows_do_not_cancel(name, change):
    parts = thirds()
    fit = OLS("y ~ x", as_chunks(parts)).fit()
    for row in range(0, 40, 2):
        values = DATA[name].to_numpy()[:40].copy()
        values[row : row + 2] = change(values[row : row + 2]).copy()
        parts[0] = parts[0].assign(**{name: values})
        with pytest.raises(DataError, match=CHANGED):
            fit.get_robustcov_results("HC0")


def test_a_loop_that_stops_early_gets_no_changed_rows():
    parts = thirds()
    fits = OLS("y ~ x", as_chunks(parts)).fit(), linmod.Ridge("y ~ x", as_chunks(parts)).fit(1.0)
    parts[0] = EDITS["x"](parts[0])
    for fit in fits:
        with pytest.raises(DataError, match="other values of 'x'"):
            next(iter(fit.fittedvalues))


def test_a_column_that_is_first_read_after_the_fit():
    parts = thirds()
    fit = OLS("y ~ x", as_chunks(parts)).fit()
    fit.get_robustcov_results("cluster", groups="g")
    parts[2] = parts[2].assign(g=parts[2].g.to_numpy()[::-1])
    close(fit.resid.compute(), OLS("y ~ x", DATA).fit().resid)
    with pytest.raises(DataError, match="other values of 'g'"):
        fit.get_robustcov_results("cluster", groups="g")


def test_rows_may_come_in_another_order_and_in_other_chunks():
    rng = np.random.default_rng(0)

    def shuffled():
        data, cut = DATA.sample(frac=1, random_state=rng), rng.integers(20, 100)
        return [data[:cut], data[cut:]]

    fit, expected = (model_of(data).fit(cov_type="HC3") for data in (Chunks(shuffled), DATA))
    close(fit.bse, expected.bse)
    close(fit.resid.compute().sort_index(), expected.resid)


def write_files(folder, data=DATA):
    for k in range(8):
        data[15 * k : 15 * k + 15].to_parquet(folder / f"{k}.parquet", index=True)


@pytest.mark.parametrize(
    "read",
    [
        Chunks.from_parquet,
        dask.dataframe.read_parquet,
        lambda path: dask.dataframe.read_parquet(path).assign(x=lambda d: d.x + 0),
        lambda path: dask.dataframe.read_parquet(path).query("z > 0"),
        lambda path: dask.dataframe.read_parquet(path).repartition(npartitions=3),
        lambda path: dask.dataframe.read_parquet(path).shuffle("g"),
    ],
)
def test_files_that_are_written_again(read, tmp_path):
    write_files(tmp_path)
    data = read(tmp_path)
    fit, expected = OLS("y ~ x", data).fit(), OLS("y ~ x", DATA).fit()
    # Dask joins small files in a different way for each of these.
    close(fit.resid.compute().sort_index(), expected.resid)
    if not isinstance(data, Chunks):
        close(data.assign(r=fit.resid).compute().r.sort_index(), expected.resid)
    write_files(tmp_path, DATA.assign(x=DATA.x.to_numpy()[::-1]))
    for action in (fit.resid.compute, lambda: fit.press):
        with pytest.raises(DataError, match=CHANGED):
            action()


def test_persisting_a_random_source_mends_it():
    rng = np.random.default_rng(0)
    data = as_dask(thirds()).map_partitions(lambda part: part[rng.random(len(part)) < 0.7])
    with pytest.raises(DataError, match=r"\.persist\(\)"):
        OLS("y ~ x", data)
    data = data.persist()
    close(OLS("y ~ x", data).fit().resid.compute(), OLS("y ~ x", data.compute()).fit().resid)
