"""Fits to generated data that never are in memory whole, each in a process of its own."""

import json
import subprocess
import sys
import time

import numpy as np
import pandas as pd

from benchmarks.harness import Figure, duration, resident_megabytes

N_COLUMNS, ROWS_OF_A_CHUNK = 20, 250_000
SIZES = (20_000_000, 200_000_000)
TRUTH = np.linspace(-1, 1, N_COLUMNS)


def chunk(number):
    """Equally correlated predictors with means of about 0 to 50. Uniform numbers are the cheapest
    to generate."""
    rng = np.random.Generator(np.random.SFC64(number))
    values, common = rng.random((N_COLUMNS + 1, ROWS_OF_A_CHUNK)), rng.random(ROWS_OF_A_CHUNK)
    for column in values[1:]:
        column += common
        common += 50 / N_COLUMNS
    # An intercept near zero would lose digits to cancellation, and take a third pass to refine.
    values[0] += 100 + np.einsum("j,ji->i", TRUTH, values[1:])
    return pd.DataFrame(values.T, columns=["y", *(f"x{k}" for k in range(N_COLUMNS))], copy=False)


def peak_bytes():
    return resident_megabytes("VmHWM") * 1e6


def timed_fit(data):
    import linmod

    start = time.perf_counter()
    fit = linmod.OLS("y ~ .", data).fit()
    answer = [*fit.params, *fit.bse]
    return {"seconds": time.perf_counter() - start, "answer": answer, "peak": peak_bytes()}


def run(kind, n_rows):
    numbers = range(n_rows // ROWS_OF_A_CHUNK)
    if kind == "generating":
        start = time.perf_counter()
        for number in numbers:
            chunk(number)
        return {"seconds": time.perf_counter() - start}
    if kind == "chunks":
        import linmod

        return timed_fit(linmod.Chunks(lambda: map(chunk, numbers)))
    import dask.dataframe

    data = dask.dataframe.from_map(chunk, numbers, meta=chunk(0).iloc[:0])
    if kind == "Dask threads":
        return timed_fit(data)
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        result = timed_fit(data)
        return result | {"peak": max(result["peak"], *client.run(peak_bytes).values())}


def measured(kind, n_rows):
    command = [sys.executable, "-m", "benchmarks.scale", kind, str(n_rows)]
    return json.loads(subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL))


def partitions():
    small, large = (measured("chunks", n_rows) for n_rows in SIZES)
    estimates, errors = np.split(np.array(large["answer"]), 2)
    assert np.all(np.abs(estimates[1:] - TRUTH) < 5 * errors[1:])
    growth, size = large["seconds"] / small["seconds"], f"{SIZES[1]:,} × {N_COLUMNS}"
    generating = 2 * measured("generating", SIZES[0])["seconds"] / small["seconds"]
    yield Figure(
        f"Chunks, {size}",
        f"{duration(large['seconds'])}, {generating:.0%} of it generating the rows",
    )
    yield Figure("Chunks, ten times the rows", f"{growth:.1f}× the time", "≤ 12×", growth <= 12)
    peaks = f"{large['peak'] / 1e6:.0f} MB; {small['peak'] / 1e6:.0f} MB on a tenth of the rows"
    yield Figure("Chunks, peak memory", peaks, "< 1 GB", large["peak"] < 1e9)
    for kind in ("Dask threads", "Dask cluster"):
        result = measured(kind, SIZES[1])
        np.testing.assert_allclose(result["answer"], large["answer"], rtol=1e-10)
        ratio = result["seconds"] / large["seconds"]
        yield Figure(
            f"{kind}, {size}", f"{duration(result['seconds'])}: {ratio:.2f}× the time of Chunks"
        )
        peak = f"{result['peak'] / 1e6:.0f} MB in the largest process"
        yield Figure(f"{kind}, peak memory", peak, "< 1 GB", result["peak"] < 1e9)


if __name__ == "__main__":
    print(json.dumps(run(sys.argv[1], int(sys.argv[2]))))
