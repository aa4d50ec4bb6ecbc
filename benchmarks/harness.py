"""Timing contestants on the same data, and reporting figures beside their targets."""

import gc
import json
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Figure:
    workload: str
    measured: str
    target: str = ""
    is_met: bool | None = None

    def __str__(self):
        verdict = {True: "met", False: "MISSED", None: ""}[self.is_met]
        return f"{self.workload:<43} {self.measured:<51} {self.target:<14}{verdict}".rstrip()


@dataclass(frozen=True)
class Timing:
    seconds: float
    answer: np.ndarray


def race(contestants: dict[str, Callable], rounds=5, seconds_a_turn=0.5) -> dict[str, Timing]:
    """Median times. Contestants take turns, so that a busy spell of the machine hits them all."""
    times = {name: [] for name in contestants}
    answers = {name: np.asarray(call(), dtype=float) for name, call in contestants.items()}
    for _ in range(rounds):
        for name, call in contestants.items():
            gc.collect()
            # Idle BLAS threads spin for a while, and would slow whoever comes next.
            time.sleep(0.3)
            deadline = time.perf_counter() + seconds_a_turn
            while (start := time.perf_counter()) < deadline:
                call()
                times[name].append(time.perf_counter() - start)
    return {name: Timing(float(np.median(times[name])), answers[name]) for name in contestants}


def time_in_r(data: pd.DataFrame, call: str, repeats=3, setup="") -> dict[str, Timing]:
    """Time an R expression of the frame `d`. Nothing is returned where R is not installed."""
    if shutil.which("Rscript") is None:
        return {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "columns"
        factors = [name for name, dtype in data.dtypes.items() if dtype.kind not in "fi"]
        coded = data.assign(**{name: pd.factorize(data[name], sort=True)[0] for name in factors})
        coded.to_numpy(dtype=float).T.tofile(path)
        script = f"""
            values <- readBin({json.dumps(str(path))}, "double", {data.size})
            d <- setNames(as.data.frame(matrix(values, {len(data)})), c({_quoted(data.columns)}))
            for (name in c({_quoted(factors)})) d[[name]] <- factor(d[[name]])
            {setup}
            run <- function() {{ {call} }}
            answer <- run()
            once <- function() {{
              start <- Sys.time(); run(); as.numeric(Sys.time() - start, units = "secs")
            }}
            cat(format(c(median(replicate({repeats}, once())), answer), digits = 17))
        """
        (Path(folder) / "script.R").write_text(script)
        printed = subprocess.check_output(["Rscript", Path(folder) / "script.R"], text=True)
    seconds, *answer = map(float, printed.split())
    return {"R": Timing(seconds, np.array(answer))}


def _quoted(names):
    return ", ".join(map(json.dumps, names))


def resident_megabytes(field):
    """VmRSS now, or VmHWM at its peak; Linux only. `getrusage` would count the parent's peak."""
    line = next(s for s in Path("/proc/self/status").read_text().splitlines() if field in s)
    return int(line.split()[1]) * 1024 / 1e6


def duration(seconds):
    return f"{seconds:.2f} s" if seconds >= 1 else f"{seconds * 1000:.3g} ms"


def against_peers(
    workload, timings: dict[str, Timing], targets: dict[str, float], atol=0.0
) -> list[Figure]:
    """Check that the answers agree, and give each peer's time as a multiple of linmod's."""
    own = timings["linmod"]
    figures = []
    for peer, timing in timings.items():
        if peer == "linmod":
            continue
        np.testing.assert_allclose(own.answer, timing.answer, rtol=1e-6, atol=atol, err_msg=peer)
        ratio, target = timing.seconds / own.seconds, targets.get(peer)
        measured = f"{duration(own.seconds)}; {peer} {duration(timing.seconds)}: {ratio:.1f}×"
        goal = () if target is None else (f"≥ {target:g}×", ratio >= target)
        figures.append(Figure(workload, measured, *goal))
    return figures


def regression_frame(n_rows, n_numeric, n_levels=0, seed=0, correlation=0.5):
    """Equally correlated predictors with means of 0 to 50, an optional text factor g, and the
    formula that uses them."""
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((n_numeric + 1, n_rows))
    common = np.sqrt(correlation) * rng.standard_normal(n_rows)
    for column, mean in zip(values[1:], np.linspace(0, 50, n_numeric), strict=True):
        column *= np.sqrt(1 - correlation)
        column += common + mean
        values[0] += rng.normal() * column
    names = [f"x{k}" for k in range(1, n_numeric + 1)]
    data = pd.DataFrame(values.T, columns=["y", *names], copy=False)
    if n_levels:
        codes = rng.integers(n_levels, size=n_rows)
        data["g"] = np.array([f"g{k:04}" for k in range(n_levels)], dtype=object)[codes]
        data["y"] += rng.normal(size=n_levels)[codes]
    return data, "y ~ " + " + ".join(names + ["g"] * bool(n_levels))


def with_gaps(data, share=0.03):
    """The frame, in which that share of the rows has lost one value each."""
    rng = np.random.default_rng(1)
    rows = np.flatnonzero(rng.random(len(data)) < share)
    places = rng.integers(data.shape[1], size=len(rows))
    for place in range(data.shape[1]):
        data.iloc[rows[places == place], place] = np.nan
    return data


def with_integers(data):
    """The frame, with its predictors in hundredths as int64."""
    return (100 * data).astype(dict.fromkeys(data.columns[1:], "int64"))
