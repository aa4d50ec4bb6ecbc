"""The format is what docs/reference/file-format.md says that it is."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import linmod
from linmod.loading.version_1 import as_version_2
from linmod.records.values import TAGS
from tests.saving.test_old_files import FILES, data_of, write_models
from tests.support import close, random_frame

pytestmark = pytest.mark.filterwarnings("ignore::linmod.LinmodWarning")

PAGE = (Path(__file__).parents[2] / "docs/reference/file-format.md").read_text(encoding="utf-8")
#: Objects whose keys are the user's names.
BY_NAME = {"missing_by_variable", "units", "column_types", "predictors", "cov_kwds", "constants"}


def dense(sparse):
    height, width, *parts = sparse["sparse"]
    rows, columns, values = (part["array"]["values"] for part in parts)
    matrix = np.zeros((height, width))
    matrix[rows, columns] = values
    return matrix


def design_row(saved, row):
    """The steps of "Scoring in another language", with nothing but NumPy."""
    sample, vectors, factors = saved["design"]["sample"], [], []
    for predictor in sample["encoding"]["predictors"]:
        assert predictor["expression"]["node"] == "Name"
        value = row[predictor["expression"]["parts"][0]]
        if "levels" in predictor:
            factors.append(predictor["levels"].index(value))
        else:
            vectors.append(value)
    matrix = sample["matrix"]
    found = np.zeros(len(matrix["names"]))
    if "intercept" in matrix:
        found[matrix["intercept"]] = 1
    for block in (block for term in matrix["terms"] for block in term["blocks"]):
        values = np.prod([vectors[place] for place in block.get("vectors", [])])
        for factor, place in zip(block.get("factors", []), block.get("contrasts", []), strict=True):
            values = np.kron(dense(matrix["contrasts"][place]["matrix"])[factors[factor]], values)
        found[block["columns"]] = values
    return found


def score(saved, row):
    names = saved["design"]["sample"]["matrix"]["names"]
    return design_row(saved, row) @ [saved["coefficients"][name] or 0 for name in names]


def as_json(fit, tmp_path):
    fit.save(tmp_path / "model.json")
    return json.loads((tmp_path / "model.json").read_text())


@pytest.mark.parametrize("formula", ["y ~ x*a + t", "y ~ 0 + a*c + x:z:b", "y ~ a*c*t + twice + x"])
@pytest.mark.parametrize("estimator", ["OLS", "RLM", "QuantReg", "Ridge"])
def test_scoring_with_only_json_and_numpy(formula, estimator, tmp_path):
    data, new = (random_frame(seed, 200).assign(twice=lambda d: 2 * d.x) for seed in (0, 1))
    fit = getattr(linmod, estimator)(formula, data).fit(*[0.1] * (estimator == "Ridge"))
    saved = as_json(fit, tmp_path)
    close([score(saved, row) for row in new.head(20).to_dict("records")], fit.predict(new.head(20)))


def unpacked(array):
    matrix = np.zeros(array["shape"])
    if "packing" not in array:
        return np.reshape(array["values"], array["shape"], order=array["order"])
    matrix[np.triu_indices(len(matrix))] = array["values"]
    return matrix + np.triu(matrix, 1).T if array["packing"] == "symmetric" else matrix


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
def test_the_coefficients_and_their_covariance_follow_from_the_records(cov_type, tmp_path):
    fit = linmod.WLS("y ~ t*a + z", random_frame(0), "w").fit(cov_type=cov_type)
    saved = as_json(fit, tmp_path)
    origin, estimate = saved["design"]["sample"]["origin"], saved["estimate"]
    to_user = np.eye(len(fit.params))
    for move in origin["moves"]:
        for margin, source, weight in zip(*map(move.get, ("margins", "sources", "weights"))):  # noqa: B905
            to_user[margin] -= move["shift"] * weight * to_user[source]
    close(
        to_user @ estimate["working"] + estimate["centre"] * np.array(origin["constant"]),
        fit.params,
    )
    covariance = saved["covariance"]
    root = to_user @ np.linalg.inv(unpacked(saved["factorization"]["triangle"]))
    classical = covariance["scale"] * np.eye(len(root))
    meat = unpacked(covariance["meat"]) if cov_type == "HC3" else classical
    close(root @ meat @ root.T, fit.cov_params())


def keys_of(node, is_by_name=False):
    """Those of records, and none of values or expressions."""
    if isinstance(node, list):
        return set().union(*map(keys_of, node))
    if not isinstance(node, dict) or {"dtype", "node"} & node.keys() or node.keys() <= TAGS:
        return set()
    inner = (keys_of(v, key in BY_NAME or key == "coefficients") for key, v in node.items())
    return set(() if is_by_name else node).union(*inner)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    data = data_of(FILES[0].parents[1])
    write_models(folder, data)
    linmod.GLS("y ~ x", data, "w").fit().save(folder / "variances.json")
    linmod.Lasso("y ~ x", data).fit(bound=0.1).save(folder / "bound.json")
    linmod.MultivariateOLS("cbind(y, w) ~ x", data).fit().save(folder / "responses.json")
    lone = data.assign(unit=np.minimum(np.arange(len(data)), 1))
    absorbing = linmod.OLS("y ~ x | unit + a:b", lone).fit(cov_type="CR2", cov_kwds={"groups": "g"})
    absorbing.save(folder / "singletons.json")
    return [json.loads(path.read_text()) for path in folder.iterdir()]


def test_the_page_lists_the_keys_that_files_have(written):
    tables = PAGE[PAGE.index("## The format, version 2") : PAGE.index("### Values")]
    cells = [line.split("|")[2] for line in tables.splitlines() if line.startswith("|")]
    # Converted files spell out the keys that are empty.
    old = [json.loads(path.read_text()) for path in FILES if path.parents[1].name == "version-1"]
    found = keys_of(written) | keys_of([as_version_2(each["model"]) for each in old])
    # Whether a file needs is_bordered depends on the BLAS, and has_rival on a random search.
    assert set(re.findall(r"`(\w+)`", " ".join(cells))) == found | {"is_bordered", "has_rival"}


def test_no_file_names_a_private_class_or_module(written):
    source = "".join(p.read_text("utf-8") for p in Path(linmod.__file__).parent.rglob("*.py"))
    classes = set(re.findall(r"^class (\w+)", source, re.MULTILINE)) - set(linmod.__all__)
    for document in written:
        text = json.dumps(document)
        assert not re.search(r'linmod\.|"id":|"same":|"record":', text)
        # The kinds of node in expressions are Python's.
        words = set(re.findall(r'"(\w+)"', re.sub(r'"node": "\w+"', "", text)))
        assert words & classes <= {"ACE", "AVAS", "Correlation"}, "two estimators, and a title"
        assert document["results"] in linmod.__all__
