"""Whatever a file's text has been changed to, using it in a new model runs nothing."""

import contextlib
import json
import os

import pytest

import linmod
from linmod import GLS, OLS
from linmod.loading.inert import Sanitizer
from linmod.records.values import TAGS
from tests.saving.editing import contents, edit
from tests.saving.test_old_files import FILES, data_of
from tests.support import close, random_frame

pytestmark = pytest.mark.filterwarnings("ignore::linmod.LinmodWarning")

DATA = data_of(FILES[0].parents[1]).dropna().head(40)
MARKS = []


def mark(values=1.0, *_):
    MARKS.append(1)
    return values


@pytest.fixture(autouse=True)
def no_marks(tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    MARKS.clear()
    yield
    assert not MARKS and not os.listdir()


def text_fields(node, field=None):
    """The field of each piece of text, with the list or dict that holds it and its place there."""
    items = node.items() if isinstance(node, dict) else enumerate(node)
    for key, value in items:
        # Only version 1 names the kind of each record.
        is_field = isinstance(node, dict) and key not in TAGS
        inner = (node.get("record"), key) if is_field else field
        if isinstance(value, dict | list):
            yield from text_fields(value, inner)
        elif isinstance(value, str) and key != "record":
            yield inner, node, key


def quietly(use, *arguments):
    # Edited text may fail in any way, so long as it leaves no mark.
    with contextlib.suppress(Exception):
        return use(*arguments)


def texts_of(loaded):
    """The text in the attributes of results and their model, apart from levels."""
    found = []
    for owner in (loaded, loaded.model):
        for name in (n for n in dir(owner) if not n.startswith(("_", "plot", "group_labels"))):
            value = quietly(getattr, owner, name)
            if name in ("params", "cov_re", "transformations") and value is not None:
                value = list(quietly(lambda v: v.keys(), value) if hasattr(value, "keys") else [])
            found += value if isinstance(value, list) else [value]
    return {text for text in found if isinstance(text, str) and "mark" in text.lower()}


def use_everything(loaded):
    for text in texts_of(loaded):
        quietly(lambda t: OLS(t if "~" in t else f"y ~ x + {t}", DATA), text)
        quietly(lambda t: linmod.MixedLM(t if "~" in t else f"y ~ x + (1 | {t})", DATA), text)
    for use in (
        lambda: GLS("y ~ x", DATA, loaded.sigma),
        lambda: loaded.predict(DATA),
        lambda: loaded.get_prediction(DATA).summary_frame(),
        lambda: loaded.score(DATA),
        lambda: loaded.marginal_means("a"),
        lambda: loaded.update(data=DATA),
        lambda: loaded.model.fit(),
        lambda: str(loaded.summary()),
    ):
        quietly(use)


def first_file_with_each_field():
    found = {}
    for path in sorted(FILES, key=lambda path: path.stat().st_size):
        for field, _, _ in text_fields(contents(json.loads(path.read_text()))):
            found.setdefault(field, path)
    return found


def load_edited(source, path, fields, code):
    def change(document):
        for field, holder, key in text_fields(contents(document)):
            if field in fields:
                holder[key] = f"y ~ {code}" if field[1] == "text" else code

    path.write_text(source.read_text())
    edit(path, change)
    try:
        return linmod.load(path)
    except linmod.ModelFileError:
        return None


def test_every_text_field_of_every_kind_of_file(tmp_path):
    path, fields, harmless = tmp_path / "model.json", first_file_with_each_field(), set()
    for field, source in fields.items():
        if loaded := load_edited(source, path, {field}, "mark(z)"):
            use_everything(loaded)
            assert not MARKS, field
            harmless.add(field)
    assert {("VarPower", "covariate"), ("Specification", "text"), ("Layout", "names")} <= harmless
    assert {(None, "covariate"), (None, "text"), (None, "names")} <= harmless
    together = {field for field in harmless if field[1] not in ("columns", "label_columns")}
    loaded = [load_edited(source, path, together, "MARKS.append(z)") for source in FILES]
    assert sum(map(bool, loaded)) > len(FILES) / 2
    for each in filter(None, loaded):
        use_everything(each)


CODE = [
    "mark(z)", "mark (z)", "`mark`(z)", "I((mark)(z))", "I([mark][0](z))", "stats::mark(z)",
    "MARKS.append(z)", "I((os).mkdir('mark'))", "z.to_csv('mark')", "np.save('mark', z)",
    "z.map(mark)", "z.where(mark)", "z.mask(z > 0, other=mark)", "z.apply(mark)", "I(z[mark])",
    "z.groupby(mark).ngroup()", "a.str.replace('p', mark, regex=True)", "I(sorted(z, key=mark))",
    "z.transform('to_csv', path_or_buf='mark')", "a.map(z.to_csv)", "a.map((z).to_csv)",
    "C(a, mark(z))", "a.map(os.mkdir)", "os.mkdir('mark')", "log(z) + z.abs().pipe(mark)",
    "z.sort_values(key=mark)", "I({'k': mark}.get('k')(z))", "z.map(I(mark))",
]  # fmt: skip


@pytest.mark.parametrize("code", CODE)
def test_each_way_to_reach_a_function(code, tmp_path):
    quietly(lambda: OLS(f"y ~ {code}", DATA))
    assert MARKS or os.listdir(), "typed by the user, it does run"
    MARKS.clear()
    for made in map(tmp_path.joinpath("here").joinpath, os.listdir()):
        made.rmdir() if made.is_dir() else made.unlink()
    # With nothing known of the caller, as when the new model is made somewhere else.
    text = Sanitizer([], (), {})(f"y ~ {code}", "text")
    assert Sanitizer([], (), {})(text, "text") == text
    quietly(lambda: OLS(text, DATA))
    cases = [(FILES[0], {("VarPower", "covariate")}), (FILES[0], {("TermColumns", "label")})]
    for old, fields in [*cases, (FILES[-1], {(None, "covariate")}), (FILES[-1], {(None, "label")})]:
        source = old.with_name("AR.json")
        if loaded := load_edited(source, tmp_path / "model.json", fields, code):
            quietly(lambda fit: GLS("y ~ x", DATA, fit.sigma.parts[1]), loaded)
            quietly(lambda fit: OLS("y ~ " + " + ".join(fit.terms), DATA), loaded)


@pytest.mark.parametrize("groups", ["mark(b)", "a:mark(b)", "a + mark(b)", "a * C(mark(b))"])
@pytest.mark.parametrize("old", [FILES[0], FILES[-1]], ids=["version 1", "version 2"])
def test_edited_groups(groups, old, tmp_path):
    fields = {("VarByGroup", "groups"), ("AR1", "groups"), (None, "groups")}
    loaded = load_edited(old.with_name("AR1.json"), tmp_path / "model.json", fields, groups)
    for part in loaded.sigma.parts:
        with pytest.raises(linmod.LinmodError):
            GLS("y ~ x", DATA, part)


@pytest.mark.parametrize("name", ["mark(z)", "z.to_csv('mark')", "z.map(mark)"])
def test_a_column_whose_name_is_a_call(name, tmp_path):
    fit = OLS(f"y ~ `{name}`", data := DATA.assign(**{name: DATA.z})).fit()
    fit.save(tmp_path / "model.json")
    loaded = linmod.load(tmp_path / "model.json")
    for text in (*loaded.terms, *loaded.params.index):
        quietly(lambda t: OLS(f"y ~ {t}", DATA), text)
    close(OLS(loaded.formula, data).fit().params, fit.params)
    close(loaded.predict(data), fit.predict(data), 0)


def test_ordinary_names_and_formulas_come_back_as_they_were(tmp_path):
    data, table, soft = random_frame(0), {"u": 1.0, "v": 3.0}, lambda x: x / (1 + abs(x))
    data["Weight (kg)"], data["wage(usd)"], data["mother's age [y]"] = data.z, data.t, data.w
    data["k"] = data.a.map({"p": "Other (don't know)", "q": "A(H1N1)", "r": "St. Louis (MO)"})
    formula = (
        "log(y) ~ `Weight (kg)`*k + `wage(usd)` + `mother's age [y]` + b.map(table) + soft(x)"
        " + I(x > np.percentile(x, 90)) + x.groupby(c).transform('mean') + z.rolling(2).sum()"
    )
    for fit in (OLS(formula, data).fit(), OLS(data["wage(usd)"], data[["Weight (kg)"]]).fit()):
        fit.save(path := tmp_path / "model.json")
        assert str(linmod.load(path, {"soft": soft}).summary()) == str(fit.summary())
    assert table


def test_a_structure_and_a_formula_still_serve_a_new_model(tmp_path):
    data = random_frame(0).assign(**{"Site (code)": lambda d: d.b})
    for sigma in (
        linmod.VarByGroup(groups="Site (code)"),
        linmod.VarByGroup(groups="a:`Site (code)`"),
        linmod.VarByGroup(groups=["a", "Site (code)"]),
        linmod.VarPower(covariate="ifelse(z > 3, z, 3) + np.log(t)"),
    ):
        fit = GLS("y ~ poly(x, 2) + C(a, Sum)", data, sigma).fit()
        fit.save(path := tmp_path / "model.json")
        loaded = linmod.load(path)
        close(GLS(loaded.formula, data, loaded.sigma).fit().bse, fit.bse)
        close(loaded.get_prediction(data).se_obs, fit.get_prediction(data).se_obs, 0)


def test_a_function_that_is_passed_again_is_trusted(tmp_path):
    def middle(values):
        return values.median()

    fit = OLS("y ~ I(x - middle(x))", DATA).fit()
    fit.save(path := tmp_path / "model.json")
    assert linmod.load(path).terms == ["I(x - untrusted_middle(x))"]
    close(linmod.load(path).predict(DATA), fit.predict(DATA), 0)
    close(OLS(linmod.load(path, {"middle": middle}).formula, DATA).fit().params, fit.params)
