"""Fits in threads and processes other than the one that a script starts with."""

import os
import pickle
import subprocess
import sys
import textwrap
import threading
from pathlib import Path

import pytest

import linmod
from linmod.linalg.threads import in_threads
from tests.support import close, random_frame

START = """
import numpy as np, pandas as pd, linmod
data = pd.DataFrame({"x": np.cos(np.arange(200_000))}).assign(y=lambda d: 1 + 2 * d.x + d.x**3)
"""


def run(script, folder):
    (folder / "script.py").write_text(START + textwrap.dedent(script))
    names = {"PYTHONPATH": str(Path(linmod.__file__).parents[1]), "OMP_NUM_THREADS": "4"}
    done = subprocess.run(
        [sys.executable, "script.py"],
        cwd=folder,
        env=os.environ | names,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert "Traceback" not in done.stderr, done.stderr
    return done.stdout.split()


def test_a_large_fit_after_a_fork_after_the_main_thread_and_at_exit(tmp_path):
    script = """
    import atexit, os, threading

    def fit(wait=lambda: None, then=lambda fit: None):
        wait()
        then(results := linmod.OLS("y ~ x", data).fit(cov_type="HC3"))
        print(round(results.params["x"], 3), flush=True)

    fit()
    if not hasattr(os, "fork"):
        fit()
    elif os.fork():
        os.wait()
    else:
        fit()
        os._exit(0)
    atexit.register(fit)
    threading.Thread(target=fit, args=[threading.main_thread().join, lambda f: f.summary()]).start()
    """
    # The projection of cos^3 on cos is 3/4.
    assert run(script, tmp_path) == ["2.75"] * 4


def test_the_work_is_done_where_no_thread_can_start(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't create new thread at interpreter shutdown")

    with pytest.raises(ZeroDivisionError):
        in_threads(lambda k: 1 / k, [1, 2, 0, 4])
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert in_threads(abs, [-1, -2, -3, -4]) == [1, 2, 3, 4]


def test_functions_of_a_script_go_to_a_worker_and_back(tmp_path):
    pytest.importorskip("joblib")
    script = """
    import joblib

    def cube(x):
        return x**3

    def fit_to(data):
        return linmod.OLS("y ~ x + cube(x)", data, eval_env={"cube": cube}).fit()

    few, work = data[:50], joblib.Parallel(2)
    [made] = work([joblib.delayed(fit_to)(few)])
    [predicted] = work([joblib.delayed(fit_to(few).predict)(few)])
    print(np.allclose(made.predict(few), few.y), np.allclose(predicted, few.y))
    """
    assert run(script, tmp_path) == ["True", "True"]


def fit_with_local_names():
    module, power = type(sys)("made_here"), 3
    module.half = lambda x: x / 2
    # The last refers to the fit that it is part of.
    names = {"f": lambda x: x**power, "m": module, "g": lambda x: abs(x) if fits is not None else 0}
    fits = []
    fits.append(linmod.OLS("y ~ f(x) + m.half(z) + g(x)", random_frame(0), eval_env=names).fit())
    return fits[0]


def test_lambdas_closures_and_modules(tmp_path):
    cloudpickle, joblib = map(pytest.importorskip, ["cloudpickle", "joblib"])
    fit, data = fit_with_local_names(), random_frame(1)
    joblib.dump(fit, tmp_path / "fit")
    for again in (pickle.loads(cloudpickle.dumps(fit)), joblib.load(tmp_path / "fit")):
        close(again.predict(data), fit.predict(data), 0)
        assert again.update(". ~ . - g(x)").params.size == 3
    plain = pickle.loads(pickle.dumps(fit))
    close(plain.params, fit.params, 0)
    with pytest.raises(linmod.FormulaError, match="did not survive pickling"):
        plain.predict(data)


def test_a_function_that_nothing_can_pickle_loses_only_predictions():
    cloudpickle, lock = pytest.importorskip("cloudpickle"), threading.Lock()
    fit = linmod.OLS("y ~ f(x)", random_frame(0), eval_env={"f": lambda x: lock and x}).fit()
    again = pickle.loads(cloudpickle.dumps(fit))
    close(again.params, fit.params, 0)
    with pytest.raises(linmod.FormulaError, match="did not survive pickling"):
        again.predict(random_frame(1))
