"""Three absorbed factors, from a DataFrame to the coefficients and their standard errors."""

import subprocess
import sys
import time

import numpy as np
import pandas as pd

import linmod
from benchmarks.harness import Figure, Timing, against_peers, duration, race, resident_megabytes

FORMULA = "y ~ x1 + x2 | worker + firm + year"
SIZES = (300_000, 3_000_000)


def panel(n_rows, moves):
    """Each worker has 10 years, and there is a firm for every 230 rows."""
    rng, rows, n_firms = np.random.default_rng(0), np.arange(n_rows), n_rows // 230
    if moves == "well connected":
        firm = rng.integers(n_firms, size=n_rows)
    elif moves == "ring":
        firm = rows % n_firms
    else:
        steps = rng.integers(-10, 11, size=n_rows) * (rng.random(n_rows) < 0.1)
        steps[::10] = rng.integers(n_firms, size=n_rows // 10)
        firm = steps.reshape(-1, 10).cumsum(axis=1).ravel() % n_firms
    data = pd.DataFrame({"worker": rows // 10, "firm": firm, "year": 2000 + rows % 10})
    effects = sum(rng.normal(size=codes.max() + 1)[codes] for codes in data.to_numpy().T)
    data["x1"] = 20 + effects / 2 + rng.normal(size=n_rows)
    data["x2"] = data.x1 / 2 + rng.normal(size=n_rows)
    data["y"] = data.x1 - data.x2 + effects + rng.normal(size=n_rows)
    return data


def _own(data):
    fit = linmod.OLS(FORMULA, data).fit()
    return [*fit.params, *fit.bse][:2]


def _peer(data, **options):
    """Only the coefficients are compared, since pyfixest counts the df otherwise."""
    import pyfixest

    return pyfixest.feols(FORMULA, data, "iid", copy_data=False, store_data=False, **options).coef()


def _against(moves, peer, target, sizes=SIZES):
    import pyfixest

    options = {"demeaner": pyfixest.LsmrDemeaner()} if peer == "LSMR" else {}
    for n_rows in sizes:
        data = panel(n_rows, moves)
        contestants = {"linmod": lambda d=data: _own(d), peer: lambda d=data: _peer(d, **options)}
        timings = race(contestants, 3 if n_rows < 1e6 else 1)
        yield from against_peers(f"Absorbing, {moves}, {n_rows:,}", timings, {peer: target})


def connected():
    return _against("well connected", "pyfixest", 1)


def ring():
    return _against("ring", "LSMR", 1.5)


def local():
    return _against("local moves", "LSMR", 1.5)


def ring_by_default():
    """pyfixest's default takes so long here that it runs once, on the smaller panel."""
    data = panel(SIZES[0], "ring")
    timings, start = race({"linmod": lambda: _own(data)}, 3), time.perf_counter()
    answer = _peer(data).to_numpy()
    timings["pyfixest"] = Timing(time.perf_counter() - start, answer)
    # It stops early, some 3e-6 from the coefficients on which linmod and its LSMR agree.
    return against_peers(f"Absorbing, ring, {SIZES[0]:,}", timings, {"pyfixest": 30}, atol=1e-5)


def accuracy():
    """The response is made of the effects, the predictors and known residuals."""
    for moves in ("well connected", "ring", "local moves"):
        data = panel(SIZES[1], moves)
        known = linmod.OLS(FORMULA, data).fit().resid
        # A smooth wave over the firms is what iterative solvers find last.
        wave = 10 * np.sin(2 * np.pi * data.firm / data.firm.max()) + np.cos(data.worker)
        found = linmod.OLS(FORMULA, data.assign(y=known + wave + data.x1)).fit().resid
        sums = (known.groupby(data[name]).sum() for name in ("worker", "firm", "year"))
        error, left = np.abs(found - known).max(), max(each.abs().max() for each in sums)
        measured = f"residuals err by {error:.0e}; sums by level {left:.0e}"
        yield Figure(f"Absorbing, {moves}, {SIZES[1]:,}", measured, "≤ 1e-9", error <= 1e-9)


def print_added_memory():
    data = panel(10_000_000, "well connected")
    # This resets the peak, which making the data has raised.
    with open("/proc/self/clear_refs", "w") as file:
        file.write("5")
    before, start = resident_megabytes("VmRSS"), time.perf_counter()
    _own(data)
    print(resident_megabytes("VmHWM") - before, time.perf_counter() - start)


def memory():
    code = "from benchmarks.absorbing import print_added_memory as run; run()"
    added, seconds = map(float, subprocess.check_output([sys.executable, "-c", code]).split())
    measured = f"adds {added:,.0f} MB, in {duration(seconds)}"
    return [Figure("Absorbing 1,000,000 levels, 10,000,000 rows", measured, "< 2 GB", added < 2000)]
