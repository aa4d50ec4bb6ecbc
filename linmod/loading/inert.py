"""Making a file's text harmless, since a formula or a name may be given to a new model.

A loaded model never evaluates its text, but a new one would, with the caller's names in scope. A
mark on the string would not survive `" + ".join(terms)`, so the text itself is changed. A call
that is not known to be harmless gets a name that nothing has: `f(x)` becomes `untrusted_f(x)`. A
name that could hand over a function becomes `Q('name')`, which can only be a column.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from itertools import pairwise
from typing import Any

from linmod.design.formula.functions import FUNCTIONS
from linmod.design.formula.scope import look_up
from linmod.design.formula.spelling import lexemes, quote, unquote
from linmod.design.records.expressions import ATTRIBUTES, KNOWN_FUNCTIONS, objects_in, refusal
from linmod.records.values import TAGS

MARK = "untrusted_"

#: Keys that hold the user's data, linmod's sentences, or a tree that has a check of its own.
_NOT_CODE = frozenset(
    """
    levels values suffixes columns label_columns expression cell_counts column_types parameters
    description notes doubts facts remark
    """.split()  # noqa: SIM905
)
#: Keys whose text is an option of a model: a column's name, or else an expression.
_ROW_OPTIONS = ("time", "groups", "covariate")
#: Keys in whose text a column's name has its backticks.
_QUOTED = ("text", "code", "key", "variables", "argument", *_ROW_OPTIONS)

_SUMMARIES = """
    all any count cummax cummin cumprod cumsum diff idxmax idxmin max mean median min mode nunique
    prod quantile rank std sum unique var
    """
_METHODS = ATTRIBUTES | set(
    f"""
    {_SUMMARIES} bfill cumcount dropna ewm expanding ffill first groupby interpolate item last
    ngroup pct_change rolling shift size sort_values to_dict tolist transform value_counts
    """.split()
)
_NUMPY = f"""
    {_SUMMARIES} arange array asarray average datetime64 eye full geomspace linspace logspace
    nanmax nanmean nanmedian nanmin nanpercentile nanquantile nanstd ones percentile ptp
    searchsorted sort timedelta64 vander zeros
    """
_LIBRARY = {*KNOWN_FUNCTIONS, *(f"np.{name}" for name in _NUMPY.split())}
_LIBRARY |= {f"pd.{name}" for name in ("Categorical", "Timedelta", "Timestamp", "qcut")}
_CALLS = {"Q", "s", "dict", "len", "list", "range", "sorted", "boxcox", "stabilized"}
_TRANSFORMS = {f"'{name}')" for name in (*_SUMMARIES.split(), "first", "last", "size")}
_KEYWORDS = {"and", "or", "not", "in", "is", "if", "else", "True", "False", "None"}
#: Methods and options that call or change their argument, or that do harm on other objects.
_RISKY = {"add", "get", "groupby", "map", "mask", "replace", "sorted", "transform", "where"}
_RISKY |= {"inplace", "key", "out"}

_TWO_QUOTES = r"""(["']).*\1"""
#: What the name of a column or a level, such as "Weight (kg)", does not have.
_PROGRAM = re.compile(rf"\.[^\W\d]\w*\(|\(.*{_TWO_QUOTES}", re.DOTALL)


class Sanitizer:
    """Gives the JSON of a model with all its text inert."""

    def __init__(self, model: Any, functions: Collection[str], scope: Mapping[str, Any]) -> None:
        self._functions, self._scope = functions, scope
        self._declared: set[str] = set()
        labels: set[str] = set()
        for record in objects_in(model):
            match record:
                case {"expression": _, "columns": list(names)}:
                    self._declared.update(names)
                case {"node": "Value" | "Function" | "OwnFunction", "parts": [str(name), *_]}:
                    self._declared.add(name)
                case {"suffixes": list(suffixes)}:
                    labels.update(s for s in suffixes if s.startswith("[") and s.endswith("]"))
            if isinstance(code := record.get("code"), str) and code.startswith("`"):
                labels.add(unquote(code))
        # In the names of terms and coefficients, columns and levels stand without backticks.
        names = [n for n in labels if re.search(r"""[("'`]|.\[""", n) and self._is_name(n)]
        options = "|".join(
            ("" if name.startswith("[") else "(?<![^:])") + re.escape(name)
            for name in sorted(names, key=len, reverse=True)
        )
        self._names = re.compile(rf"(?:{options or '(?!)'})(?![^:\[])")

    def __call__(self, given: Any, field: str = "", *, is_value: bool = False) -> Any:
        """`field` is the key of the record that holds it. A tagged value has no fields."""
        if isinstance(given, str):
            return self._text(given, field) if "(" in given or "[" in given else given
        if isinstance(given, list):
            return [self(item, field, is_value=is_value) for item in given]
        if not isinstance(given, dict):
            return given
        is_value = is_value or (len(given) == 1 and TAGS.issuperset(given))
        return {
            self(key, field): value
            if key in _NOT_CODE and not is_value
            else self(value, field if is_value else key, is_value=is_value)
            for key, value in given.items()
        }

    def _text(self, text: str, field: str) -> str:
        shadow = text if field in _QUOTED else self._names.sub(_blanked, text)
        edits = [e for part in _variables(shadow) for e in self._edits(part, field)]
        if edits and field in _ROW_OPTIONS:
            if not _PROGRAM.search(text) and "`" not in text:
                return quote(text)
            if any(f".{MARK}" in new for _, new in edits) and re.search(_TWO_QUOTES, text):
                raise refusal(text, "a method")
        for (start, end), new in reversed(edits):
            text = text[:start] + new + text[end:]
        return text

    def _edits(
        self, words: list[re.Match[str]], field: str
    ) -> Iterator[tuple[tuple[int, int], str]]:
        """The replacements within one variable, in order."""
        is_risky = any(
            w[0].rpartition(".")[2].strip("`") in _RISKY and after[0] in ("(", "=")
            for w, after in pairwise(words)
            if w[0] not in FUNCTIONS
        )
        brackets: list[str] = []
        texts = ["", *(word[0] for word in words), "", ""]
        for place, word in enumerate(words):
            before, text, after, later = texts[place : place + 4]
            if text == "[" and re.search(r"[\w)\]}`]$", before):
                # After the name of a coefficient comes its level, which is no subscript.
                is_level = not brackets and field in ("names", "labels")
                brackets.append("level" if is_level else "subscript")
            elif text in ("(", "[", "{"):
                brackets.append(text)
            elif text in (")", "]", "}"):
                brackets = brackets[:-1]
                if after == "(":
                    yield word.span(), f"{text}.{MARK}call"
            name = word["word"] or word["quoted"]
            if not name or name in _KEYWORDS or (after == "=" and later != "="):
                continue
            if after == "(" and not self._may_call(name, "".join(texts[place + 3 : place + 5])):
                yield word.span(), _marked(name)
                continue
            is_wary = "subscript" in brackets or (is_risky and "level" not in brackets)
            if is_wary and (new := self._as_column(name, is_called=after == "(")) != name:
                yield word.span(), new

    def _may_call(self, name: str, arguments: str) -> bool:
        _, dot, method = name.rpartition(".")
        if self._is_trusted(name) or name in FUNCTIONS or name in _CALLS:
            return True
        if method == "transform":
            # It calls any method that its argument names.
            return bool(dot) and arguments.replace('"', "'") in _TRANSFORMS
        return bool(re.fullmatch(rf"{MARK}\w*", method)) or (bool(dot) and method in _METHODS)

    def _is_trusted(self, name: str) -> bool:
        return name in self._functions or name.replace("numpy.", "np.", 1) in _LIBRARY

    def _as_column(self, name: str, *, is_called: bool) -> str:
        """A name in a place where it could be given to a method that calls it."""
        if name.startswith("."):
            is_known = _METHODS.issuperset(name.split(".")[1:])
            return name if is_known else _marked(name.replace(".", "_"), ".")
        is_function = is_called and ("." not in name or name in FUNCTIONS or MARK in name)
        if is_function or self._is_trusted(name):
            return name
        column, attributes = unquote(name), list[str]()
        while not name.startswith("`") and column not in self._declared:
            owner, _, last = column.rpartition(".")
            if not owner or last not in _METHODS:
                break
            column, attributes = owner, [last, *attributes]
        if look_up(column, {})[0] or column in ("np.nan", "np.inf", "np.pi"):
            return name
        if column in self._declared and not self._is_callable(".".join([column, *attributes])):
            return name
        return ".".join([f"Q({column!r})", *attributes])

    def _is_name(self, text: str) -> bool:
        called = re.findall(r"([\w.]+)`?\s*\(", text)
        return not _PROGRAM.search(text) and not any(map(self._is_callable, called))

    def _is_callable(self, name: str) -> bool:
        """Whether the caller has such a function, whatever the file says that the name is."""
        head, *attributes = name.split(".")
        found = self._scope.get(head)
        if type(found).__module__.startswith(("numpy", "pandas")):
            return False
        return getattr(found, attributes[0], None) is not None if attributes else callable(found)


def _marked(name: str, owner: str = "") -> str:
    if not name.startswith("`") and "." in name:
        owner, name = name[: name.rindex(".") + 1], name.rpartition(".")[2]
    return owner + MARK + re.sub(r"\W", "_", unquote(name).removeprefix(f"_{MARK}"))


def _blanked(name: re.Match[str]) -> str:
    return f"[{'0' * (len(name[0]) - 2)}]" if name[0].startswith("[") else "0" * len(name[0])


def _variables(text: str) -> Iterator[list[re.Match[str]]]:
    """The lexemes between the operators that lie outside all brackets."""
    words: list[re.Match[str]] = []
    depth = 0
    for word in lexemes(text):
        depth += (word[0] in ("(", "[", "{")) - (word[0] in (")", "]", "}"))
        words.append(word)
        if not depth and word[0] in ("+", "~", ":", "*"):
            yield words
            words = []
    yield words
