import json
import os
import pickle

import numpy as np
import pytest

import linmod
from linmod import OLS, ModelFileError
from linmod.design.records.expressions import objects_in
from tests.saving.editing import edit
from tests.support import close, random_frame

DATA = random_frame(0)


@pytest.fixture
def path(tmp_path):
    OLS("y ~ log(z) + a", DATA).fit().save(tmp_path / "model.json")
    return tmp_path / "model.json"


def having(key, document):
    return [each for each in objects_in(document) if key in each]


def encoding(document):
    return document["design"]["sample"]["encoding"]


def node(kind, *parts):
    return {"node": kind, "parts": list(parts)}


def call(name, *arguments):
    return node("Call", name if isinstance(name, dict) else node("Name", name), list(arguments), [])


def test_a_function_of_ones_own_is_passed_by_name(tmp_path):
    def soft(values):
        return values / (1 + abs(values))

    fit, path = OLS("y ~ soft(x) + np.tanh(z)", DATA).fit(), tmp_path / "model.json"
    fit.save(path)
    assert json.loads(path.read_text())["functions"] == ["soft"]
    for lacking in (None, {"soft": ...}):
        with pytest.raises(ModelFileError, match=r"functions=\{'soft': \.\.\.\}"):
            linmod.load(path, lacking)
    close(linmod.load(path, {"soft": soft}).predict(DATA), fit.predict(DATA), 0)


def test_a_method_that_a_file_may_not_run_is_refused_on_saving(tmp_path):
    with pytest.raises(ModelFileError, match="uses z.apply.*function of your own"):
        OLS("y ~ z.apply(np.log)", DATA).fit().save(tmp_path / "model.json")
    assert not list(tmp_path.iterdir())


def expressions_that_write(marker):
    target, column = node("Constant", str(marker)), node("Name", "z")

    def named(name, is_users):
        return node("OwnFunction", name) if is_users else node("Function", name, name)

    return [
        call("z.to_csv", target),
        call(node("Attribute", column, "to_csv"), target),
        call("np.save", target, column),
        call("open", target, node("Constant", "w")),
        call("z.apply", node("Constant", "to_csv")),
        call("z.map", node("Name", "z.to_csv")),
        call(named("np.save", False), target, column),
        call(named("open", True), target, node("Constant", "w")),
        call(node("Attribute", node("Attribute", column, "__class__"), "to_csv"), column, target),
        node("Lambda", [], column),
    ]


@pytest.mark.parametrize("number", range(10))
def test_an_edited_expression_is_not_run(path, tmp_path, number):
    marker = tmp_path / "marker"

    def change(document):
        encoding(document)["predictors"][0]["expression"] = expressions_that_write(marker)[number]

    edit(path, change)
    with pytest.raises(ModelFileError):
        linmod.load(path).predict(DATA)
    assert [each.name for each in tmp_path.iterdir()] == ["model.json"]


def test_edited_text_is_never_evaluated(path, tmp_path):
    code = f"z.to_csv({str(tmp_path / 'marker')!r})"

    def rename(document):
        document["design"]["text"] = f"y ~ {code}"
        for variable in having("expression", document):
            variable["code"] = code

    edit(path, rename)
    loaded = linmod.load(path)
    close(loaded.predict(DATA), OLS("y ~ log(z) + a", DATA).fit().fittedvalues)
    for use in (
        lambda: loaded.update(data=DATA),
        lambda: loaded.add1("x"),
        lambda: linmod.stepwise(loaded),
    ):
        with pytest.raises(linmod.InferenceError, match="saved model"):
            use()
    linmod.GLS("y ~ x", DATA, linmod.VarPower(covariate="z")).fit().save(path)
    for text in (code, f"({code[:8]})('marker')", "np.save('marker', z)", "`np`.save('marker', z)"):
        edit(path, lambda d, text=text: [r.update(covariate=text) for r in having("covariate", d)])
        with pytest.raises(ModelFileError, match="may not run"):
            linmod.load(path)
    assert not (tmp_path / "marker").exists()


@pytest.mark.parametrize(
    ("change", "reseal", "message"),
    [
        (lambda d: d.update(version=3), True, "version 3.*newer.*Upgrade"),
        (lambda d: d.update(version="2"), True, "damaged"),
        (lambda d: d.update(version=1), True, "damaged"),
        (lambda d: d.pop("format"), True, "not a saved linmod model"),
        (lambda d: d["coefficients"].update(Intercept=1.0), False, "damaged.*checksum"),
        (lambda d: d["factorization"].pop("triangle"), True, "damaged.*'triangle' is lacking"),
        (lambda d: d["estimate"].update(absorbed=3), True, "'absorbed' is unknown.*newer"),
        (lambda d: d.update(results="Popen"), True, "damaged.*unknown"),
        (lambda d: d.update(results="OLS"), True, "damaged.*unknown"),
        (lambda d: d.update(estimator="load"), True, "damaged.*unknown"),
        (lambda d: d.update(estimator="Lasso"), True, "damaged"),
        (lambda d: d["factorization"].update(triangle=3), True, "'triangle' is of the wrong type"),
        (lambda d: encoding(d)["response"].update(label_columns=1), True, "wrong type"),
        (lambda d: encoding(d).update(offsets=["z"]), True, "wrong type"),
        (lambda d: d["estimate"]["working"].pop(), True, "estimate and the columns do not agree"),
        (lambda d: d["estimate"].update(df_resid=7), True, "estimate and the design do not agree"),
        (lambda d: d["factorization"]["constant"].pop(), True, "factorization.*do not agree"),
        (lambda d: encoding(d)["predictors"][1]["levels"].pop(), True, "terms.*do not agree"),
        (lambda d: having("blocks", d)[0]["blocks"][0]["columns"].pop(), True, "do not agree"),
    ],
)
def test_a_changed_file_gets_a_clear_error(path, change, reseal, message):
    edit(path, change, reseal=reseal)
    with pytest.raises(ModelFileError, match=message):
        linmod.load(path)


def test_files_that_are_cut_short_too_large_or_something_else(path):
    whole = path.read_bytes()
    with pytest.raises(ModelFileError, match="larger than the limit"):
        linmod.load(path, max_bytes=len(whole) - 1)
    for content, message in [
        (whole[:-50], "damaged"),
        (whole.replace(b'"scale":', b'"scale":1,"scale":'), "damaged.*twice"),
        (b"", "not a saved"),
        (b"[" * 100_000, "not a saved"),
        (b"\xff\x00\x01", "not a saved"),
        (pickle.dumps(1), "is a pickle"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ModelFileError, match=message):
            linmod.load(path)


def test_any_changed_byte_is_noticed_or_harmless(path):
    whole, expected = path.read_bytes(), str(linmod.load(path).summary())
    rng, n_refused = np.random.default_rng(0), 0
    for place in rng.integers(len(whole), size=100):
        path.write_bytes(whole[:place] + bytes([rng.integers(32, 127)]) + whole[place + 1 :])
        try:
            assert str(linmod.load(path).summary()) == expected
        except ModelFileError:
            n_refused += 1
    assert n_refused > 80


def test_a_failure_leaves_the_old_file_whole(path, monkeypatch):
    def fail(_):
        raise OSError("No space left on device")

    path.chmod(0o600)
    fit, before = OLS("y ~ x", DATA).fit(), path.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fail)
        with pytest.raises(OSError, match="No space"):
            fit.save(path)
    assert (list(path.parent.iterdir()), path.read_bytes()) == ([path], before)
    mode = path.stat().st_mode
    fit.save(path)
    assert (linmod.load(path).formula, path.stat().st_mode) == ("y ~ x", mode)
    with pytest.raises(FileNotFoundError, match="model.json"):
        fit.save(path.parent / "none" / "model.json")


def test_a_class_of_ones_own_is_not_saved_as_another(tmp_path):
    class Mine(OLS):
        pass

    with pytest.raises(ModelFileError, match="Mine is not one of linmod's own classes"):
        Mine("y ~ x", DATA).fit().save(tmp_path / "model.json")
