"""Import time, peak memory, and the time that unused columns and refusals take."""

import compileall
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import linmod
from benchmarks.harness import (
    Figure,
    duration,
    race,
    regression_frame,
    resident_megabytes,
    with_gaps,
    with_integers,
)


def _in_new_process(code):
    return float(subprocess.check_output([sys.executable, "-c", code]))


def importing():
    # Installing a package compiles it, but a checkout may never have been.
    compileall.compile_dir(linmod.__path__[0], quiet=1)
    code = "import time; t = time.perf_counter(); {}; print(time.perf_counter() - t)"
    # linmod loads each name on first use, so the second import says more than the first.
    imports = "import linmod", "from linmod import OLS", "import formulaic"
    times = [[_in_new_process(code.format(each)) for each in imports] for _ in range(15)]
    *own, peer = np.median(times, axis=0)
    for title, seconds in zip(imports, own, strict=False):
        measured = f"{duration(seconds)}; formulaic {duration(peer)}: {seconds / peer:.2f}×"
        yield Figure(title, measured, "≤ 1.25×", seconds <= 1.25 * peer)


FORMS = {"complete": lambda data: data, "3% incomplete": with_gaps, "int64": with_integers}


def print_added_memory(form, *shape):
    """How far a fit raises the resident memory of this process."""
    data, formula = regression_frame(*shape)
    data = FORMS[form](data)
    Path("/proc/self/clear_refs").write_text("5")
    before = resident_megabytes("VmRSS")
    linmod.OLS(formula, data).fit().summary()
    print(resident_megabytes("VmHWM") - before)


def memory():
    code = "from benchmarks.resources import print_added_memory as run; run({!r}, {})"
    for form in FORMS:
        added = _in_new_process(code.format(form, "10_000_000, 20"))
        share = added / (10_000_000 * 21 * 8 / 1e6)
        measured = f"adds {added:.0f} MB, {share:.1%} of the data"
        yield Figure(f"Memory, 10,000,000 × 20, {form}", measured, "≤ 25%", share <= 0.25)
    added = _in_new_process(code.format("complete", "1_000_000, 5, 2000"))
    yield Figure(
        "Memory, 1,000,000 × 5 + 2,000 levels", f"adds {added:.0f} MB", "< 500 MB", added < 500
    )


def saved_size():
    data, formula = regression_frame(4000, 2000)
    for cov_type in ("nonrobust", "HC1"):
        with tempfile.TemporaryDirectory() as folder:
            linmod.OLS(formula, data).fit(cov_type=cov_type).save(path := Path(folder) / "fit.json")
            size = path.stat().st_size / 1e6
        goal = ("< 35 MB", size < 35) if cov_type == "nonrobust" else ()
        yield Figure(f"Saved model of 2,000 columns, {cov_type}", f"{size:.0f} MB", *goal)


def bystanders():
    data, formula = regression_frame(2000, 5000)
    formula = formula[: formula.index(" + x5 ")]
    frames = {"alone": data.iloc[:, :5].copy(), "crowded": data}
    calls = {
        k: lambda d=frame: linmod.OLS(formula, d).fit().rsquared for k, frame in frames.items()
    }
    alone, crowded = (timing.seconds for timing in race(calls).values())
    return [
        Figure("Fit beside 5,000 unused columns", f"{duration(crowded)}; alone {duration(alone)}")
    ]


def refusals():
    data, _ = regression_frame(1_000_000, 30)
    data["id"] = "id" + data.index.astype(str)
    formulas = {
        "30 variables crossed": "y ~ " + "*".join(data.columns[1:31]),
        "1,000,000 text IDs": "y ~ x1 + id",
        "1,000,000 numbers as levels": "y ~ C(x1)",
        "500 nested calls": "y ~ " + "log(" * 500 + "x1" + ")" * 500,
    }

    def refuse(formula):
        try:
            linmod.OLS(formula, data)
        except linmod.FormulaError:
            return 1
        raise AssertionError(f"{formula} was accepted")

    for name, timing in race({k: partial(refuse, f) for k, f in formulas.items()}, 2).items():
        yield Figure(f"Refusing {name}", duration(timing.seconds), "< 1 s", timing.seconds < 1)
