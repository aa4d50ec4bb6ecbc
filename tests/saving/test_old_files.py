"""Files of every version of the format, with the answers that they gave when they were written.

Those of a released version are never written again. `python -m tests.saving.test_old_files` writes
those of the present version.
"""

import json
import re
from pathlib import Path
from unittest import mock

import formulaic
import numpy as np
import pandas as pd
import pytest

import linmod
from linmod.base.file import VERSION
from tests.estimators import ESTIMATORS, FORMULA, frame
from tests.saving.answers import answers
from tests.saving.formulas import FORMULAS, fit_formula, varied

pytestmark = pytest.mark.filterwarnings("ignore::linmod.LinmodWarning")

HERE = Path(__file__).parent
MATRIX = "y ~ z + a*b"
FILES = sorted(HERE.glob("version-*/models/*.json"))


def data_of(folder):
    return varied(pd.read_csv(folder / "data.csv"))


def numbers(fit, data):
    new = data.head(6) if fit.formula else linmod.add_constant(data[["x", "z"]]).head(6)
    if "a:b" in fit.terms and not fit.formula:
        new = formulaic.model_matrix(MATRIX, data).rhs.head(6)
    found = answers(fit, new)
    return {name: value.tolist() for name, value in found.items() if not isinstance(value, str)}


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parents[1].name} {path.stem}")
def test_an_old_file_gives_its_old_answers(path):
    folder = path.parents[1]
    found = numbers(linmod.load(path), data_of(folder))
    for name, expected in json.loads((folder / "answers.json").read_text())[path.stem].items():
        # Tukey's p-values come from SciPy's quadrature, which differs between its releases.
        tolerance = 1e-6 if name == "marginal_means" else 1e-9
        np.testing.assert_allclose(found[name], expected, tolerance, 1e-12, err_msg=name)


def test_each_version_has_files():
    assert {path.parents[1].name for path in FILES} == {f"version-{k + 1}" for k in range(VERSION)}


def test_the_reader_of_version_1_imports_nothing_of_linmod():
    source = Path(linmod.__file__).with_name("loading").joinpath("version_1.py").read_text()
    assert not re.search(r"^\s*(from|import) (linmod|\.)", source, re.MULTILINE)


def write_models(folder, data):
    """Between them they have every kind of record."""
    fits = {name.replace(" ", "-"): fit(FORMULA, data) for name, fit in ESTIMATORS.items()}
    fits |= {f"formula-{k}": fit_formula(formula, data) for k, formula in enumerate(FORMULAS)}
    share = linmod.OLS("I(z / 10) ~ x + a", data).fit()
    fits["arcsine"] = linmod.stabilize_variance(share, "binomial").refit()
    fits["kernel"] = linmod.QuantReg("y ~ x + a", data).fit(0.6, "ker", use_t=False)
    fits["arrays"] = linmod.OLS(data.y, linmod.add_constant(data[["x", "z"]])).fit()
    fits["chunks"] = linmod.WLS(FORMULA, linmod.Chunks(lambda: [data[:40], data[40:]]), "w").fit()
    fits["nested"] = linmod.MixedLM("y ~ x + a + (1 | c/b)", data).fit()
    fits["satterthwaite"] = linmod.GLS("y ~ x + a", data, linmod.VarByGroup(groups="b")).fit(
        df="satterthwaite"
    )
    fits["formulaic"] = linmod.OLS(*formulaic.model_matrix(MATRIX, data)).fit()
    for name, fit in fits.items():
        # So few groups would never be held by their cells.
        with mock.patch("linmod.estimators.mixed.state._FEW", 0 if name == "nested" else 100):
            fit.save(folder / f"{name}.json")
    return fits


def write_files():
    folder = HERE / f"version-{VERSION}"
    (folder / "models").mkdir(parents=True, exist_ok=True)
    frame().drop(columns="secret").to_csv(folder / "data.csv", index=False)
    data = data_of(folder)
    fits = write_models(folder / "models", data)
    lines = [f'"{name}": {json.dumps(numbers(fit, data))}' for name, fit in fits.items()]
    (folder / "answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write_files()
