"""Files of every version of the format, with the answers that they gave when they were written.

They are never written again. For a new version, run `python -m tests.saving.test_old_files`.
"""

import json
import re
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import linmod
from linmod.saving.file import VERSION
from linmod.saving.records import KINDS
from tests.estimators import ESTIMATORS, FORMULA, frame
from tests.saving.answers import answers
from tests.saving.formulas import FORMULAS, fit_formula, varied

pytestmark = pytest.mark.filterwarnings("ignore::linmod.LinmodWarning")

HERE = Path(__file__).parent
FILES = sorted(HERE.glob("version-*/models/*.json"))


def data_of(folder):
    return varied(pd.read_csv(folder / "data.csv"))


def numbers(fit, data):
    new = data.head(6) if fit.formula else linmod.add_constant(data[["x", "z"]]).head(6)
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


def test_the_files_of_this_version_hold_every_kind_of_record():
    text = "".join(path.read_text() for path in HERE.glob(f"version-{VERSION}*/models/*.json"))
    assert set(re.findall(r'"record":"(\w+)"', text)) == set(KINDS)


def write_files():
    folder = HERE / f"version-{VERSION}"
    (folder / "models").mkdir(parents=True)
    frame().drop(columns="secret").to_csv(folder / "data.csv", index=False)
    data = data_of(folder)
    fits = {name.replace(" ", "-"): fit(FORMULA, data) for name, fit in ESTIMATORS.items()}
    fits |= {f"formula-{k}": fit_formula(formula, data) for k, formula in enumerate(FORMULAS)}
    share = linmod.OLS("I(z / 10) ~ x + a", data).fit()
    fits["arcsine"] = linmod.stabilize_variance(share, "binomial").refit()
    fits["arrays"] = linmod.OLS(data.y, linmod.add_constant(data[["x", "z"]])).fit()
    fits["chunks"] = linmod.WLS(FORMULA, linmod.Chunks(lambda: [data[:40], data[40:]]), "w").fit()
    fits["nested"] = linmod.MixedLM("y ~ x + a + (1 | c/b)", data).fit()
    for name, fit in fits.items():
        # So few groups would never be held by their cells.
        with mock.patch("linmod.estimators.mixed.joint._FEW", 0 if name == "nested" else 100):
            fit.save(folder / "models" / f"{name}.json")
    lines = [f'"{name}": {json.dumps(numbers(fit, data))}' for name, fit in fits.items()]
    (folder / "answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write_files()
