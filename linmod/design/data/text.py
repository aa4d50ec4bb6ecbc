"""Noticing text that was not meant as a factor, or whose levels were typed unevenly."""

import contextlib
import keyword
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import product
from typing import Any

import numpy as np

from linmod.design.data.columns import Column, Kind, factorize, kind_of
from linmod.design.data.numerals import DASHES, Conversion, Numeral, Unconvertible, read_numeral
from linmod.errors import DataError, DataWarning, listing, warn
from linmod.types import Ints

_MISSING_MARKS = {"", "-", "--", "---", "–", "—", ".", "..", "...", "?", "??", "*", "(blank)"}
_MISSING_MARKS |= {"na", "n/a", "n.a.", "n.a", "nan", "null", "#n/a", "<na>", "\\n", "(null)"}
_ERROR_MARKS = {"none", "missing", "unknown", "nd", "n.d.", "tbd", "inf", "-inf", "x", "error"}
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?\s*(?:[ap]m)?\s*(?:z|utc|[-+]\d\d:?\d\d)?"
_DATE = re.compile(
    rf"""(?:(?:[a-z]{{3,9}},\s)?
    (?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?|(?:19|20)\d\d-(?:0\d|1[012])
    |\d\d?[-\s.]*{_MONTH}[-\s,]*\d{{2,4}}|{_MONTH}\s\d\d?,?\s\d{{4}}
    |{_MONTH}[-/]\d\d(?:\d\d)?|\d\d?-{_MONTH}|\d\d?/(?:19|20)\d\d)(?:[t\s,]+{_TIME})?|{_TIME})""",
    re.VERBOSE | re.IGNORECASE,
)
_DAY_FORMATS = [
    separator.join([*day_and_month, year])
    for day_and_month in [("%d", "%m"), ("%m", "%d"), ("%d", "%b"), ("%d", "%B")]
    for year in ("%Y", "%y")
    for separator in "/-. "
]
_DAY_FORMATS += ["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%b %d, %Y", "%B %d, %Y"]
_DAY_FORMATS += ["%m/%Y", "%b-%y", "%b-%Y"]
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ][\d:.]+(?P<zone>Z|[-+][\d:]+)?)?)?")
_TIME_FORMATS = ["", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p"]
_NEARLY_ALL = 0.8
_LEVELS_READ = 2000
#: Codes, doses and waves seldom have more levels, and measurements seldom have fewer values.
FEW_LEVELS = 20
_MOST_STRAYS = 10
_ALIKE = "only in case or spaces, or in marks that are hard to see"


def refuse_misread_text(name: str, codes: Ints, levels: Sequence[Any], counts: Ints | None) -> None:
    """Refuse text that is really numbers or dates, or warn if it may well be a factor.

    Without counts, the codes are counted.
    """
    if (found := _Misread.of(name, codes, levels, counts)) is None:
        return
    is_plain = name.isidentifier() and not keyword.iskeyword(name)
    declared = f"C({name})" if is_plain else f"C(Q({name!r}))"
    if not found.may_be_factor:
        raise DataError(
            f"{found.symptom} If it is meant as a factor, write {declared}. {found.remedy}"
        )
    if not found.are_classes:
        warn(
            f"{found.symptom} It is taken as a factor; to say that this is meant, write "
            f"{declared}. {found.remedy}",
            DataWarning,
        )


def not_numbers(name: str, column: Column, need: str) -> DataError:
    """The error for text or categories where numbers are needed."""
    codes, levels = factorize(column)
    if kind_of(column) is Kind.TEXT and (found := _Misread.of(name, codes, levels, None)):
        return DataError(f"{found.symptom} {found.remedy}")
    return DataError(
        f"{name!r} holds {kind_of(column).value} ({listing(levels, 4)}), but {need}. Convert it "
        "to numbers, or turn it into a condition such as I(a == 'yes')."
    )


def require_plain_spelling(name: str, text: Column) -> None:
    """For text that other partitions read as numbers, where "01" would have become "1"."""
    spellings = {level: _respelt(level) for level in text.dropna().unique()}
    if odd := [level for level, spelt in spellings.items() if spelt not in (None, level)]:
        strays = [level for level, spelt in spellings.items() if spelt is None][:3]
        raise DataError(
            f"Column {name!r} was read as text in some partitions, with {listing(odd, 3)}, and as "
            "numbers or truth values in others, which lose their spelling. If it holds labels, "
            f"read it with dtype={{{name!r}: str}}."
            + (f" If {listing(strays)} means missing, use na_values={strays!r}." if strays else "")
        )


def _respelt(text: str) -> str | None:
    """What `as_text` makes of it once it is read as a number or a truth value; None if neither."""
    if text.lower() in ("true", "false"):
        return text.title()
    for read in (int, float) if "_" not in text else ():
        with contextlib.suppress(ValueError):
            return str(read(text)).removesuffix(".0")
    return None


def warn_of_uneven_levels(name: str, levels: Sequence[Any]) -> None:
    spellings = _spellings_of(levels)
    if groups := [group for group in spellings.values() if len(group) > 1]:
        twins = listing((level for group in groups for level in group), 8)
        warn(
            f"{name!r} has levels that differ {_ALIKE}: {twins}. They count as separate levels. "
            "If they are the same, merge them by calling this on the column: "
            + _merging_code(groups),
            DataWarning,
        )
    marks = [level for mark in spellings.keys() & _MISSING_MARKS for level in spellings[mark]]
    # "+" and "-", or "EU" and "NA", are ordinary levels.
    marks = sorted(m for m in marks if m != "NA" and not (m.startswith("-") and "+" in spellings))
    if marks:
        warn(
            f"{name!r} has the level {listing(marks)}, which looks like a missing value but "
            f"counts as a level. If it is one, read the file with na_values={marks!r}.",
            DataWarning,
        )


def warn_of_near_matches(name: str, wanted: str, values: Iterable[Any]) -> None:
    if near := [v for v in values if v != wanted and folded(str(v)) == folded(wanted)]:
        warn(
            f"{name!r} holds {listing(near)}, which differs from {wanted!r} {_ALIKE}, and does not "
            "match it. To make it match, call this on the column: "
            + _replacing_code(dict.fromkeys(near, wanted)),
            DataWarning,
        )


@dataclass(frozen=True)
class _Misread:
    """Text that is all or nearly all numbers, or else dates."""

    name: str
    numerals: list[Numeral]
    dates: list[str]
    #: The other levels.
    strays: list[str]
    #: The rows of the numbers or the dates.
    n_rows: int

    @classmethod
    def of(
        cls, name: str, codes: Ints, levels: Sequence[Any], counts: Ints | None
    ) -> "_Misread | None":
        step = max(1, len(levels) // _LEVELS_READ)
        texts = [str(level) for level in levels[::step]]
        numerals, dates = _numerals_and_dates(texts)
        if not numerals and not dates:
            return None
        if counts is None:
            counts = np.bincount(codes[codes >= 0], minlength=len(levels))
        rows = dict(zip(texts, counts[::step].tolist(), strict=True))
        alike = [rows[text] for text in numerals or dates]
        others = [n for t, n in rows.items() if not (t in numerals or t in dates or _is_mark(t))]
        if not any(f(alike) >= _NEARLY_ALL * f(alike + others) for f in (sum, len)):
            return None
        if step > 1:
            # A sample settles what the column is, but the advice must suit every value.
            numerals, dates = _numerals_and_dates(texts := list(map(str, levels)))
        strays = [text for text in texts if text not in numerals and text not in dates]
        return cls(name, list(numerals.values()), list(dates), strays, step * sum(alike))

    @property
    def may_be_factor(self) -> bool:
        """Whether its values repeat as levels do, and nothing shows that a file was misread."""
        n_levels = len(self.numerals or self.dates)
        if self.n_rows < 2 * n_levels or self._has_header:
            return False
        if all(n.text.isdigit() for n in self.numerals) and self._has_leading_zeros:
            return True
        if n_levels > FEW_LEVELS:
            return False
        if self.dates or any(n.unit or n.currency or n.is_bound for n in self.numerals):
            return True
        has_gaps = any(_is_missing_mark(stray) for stray in self.strays)
        return not has_gaps and not any("," in numeral.digits for numeral in self.numerals)

    @property
    def are_classes(self) -> bool:
        """Whether no number can stand for the values, as for "<6m", "3+" and "50-"."""
        are_open = {bool(re.fullmatch(r"\d+-", numeral.text)) for numeral in self.numerals}
        return are_open == {True} or any(n.is_bound or "+" in n.after for n in self.numerals)

    @property
    def _has_leading_zeros(self) -> bool:
        """As postal codes have, and no quantity."""
        return any(re.match(r"0\d", numeral.text) for numeral in self.numerals)

    @property
    def _has_header(self) -> bool:
        return self.name in (stray.strip("\ufeff ") for stray in self.strays)

    @property
    def symptom(self) -> str:
        values = [numeral.text for numeral in self.numerals]
        odd = [value for value in values if not re.fullmatch(r"[-+]?\d*\.?\d*", value)]
        return (
            f"Column {self.name!r} is text, but its values look like "
            f"{'dates or times' if self.dates else 'numbers'}: "
            f"{listing(self.dates or odd or values, 3)}."
            + (f" It also holds {listing(self.strays)}." if self.strays else "")
        )

    @property
    def remedy(self) -> str:
        """Advice for the user. It ends in code if some code keeps every value's meaning."""
        column = f"df[{self.name!r}]"
        if self._has_header:
            return "The header is repeated among the rows; remove those rows from the file."
        # A stray with a digit may be a number in a form that is not known here.
        has_digits = any(re.search(r"\d", s) and not _is_mark(s) for s in self.strays)
        if has_digits or len(self.strays) > _MOST_STRAYS:
            return "Correct or remove those values first."
        text = f"{column}.mask({column}.isin({self.strays!r}))" if self.strays else column
        try:
            advice, code = self._to_dates(text) if self.dates else self._to_numbers(text)
        except Unconvertible as reason:
            return str(reason)
        if self.strays:
            advice.insert(0, "What follows takes that for missing.")
        return f"{' '.join(advice)} {column} = {code}"

    def _to_numbers(self, text: str) -> tuple[list[str], str]:
        conversion = Conversion(self.numerals)
        # Among objects, .str would turn each value that is already a number into a missing one.
        code = conversion.code(f"{text}.astype('string')" if conversion.steps else text)
        options, action = conversion.options, "Convert the column"
        if options is not None and self.strays:
            options = [*options, f"na_values={self.strays!r}"]
        if options:
            action = f"Read the file with {', '.join(options)}, or convert the column"
        elif conversion.removed:
            action = f"Remove {listing(conversion.removed)} and convert the column"
        return [*conversion.remarks, f"{action} with:"], code

    def _to_dates(self, text: str) -> tuple[list[str], str]:
        """Left to itself, pandas takes the order of day and month from the first value."""
        action = "Convert the column with:"
        if all(matches := list(map(_ISO_DATE.fullmatch, self.dates))):
            zone = ", utc=True" if any(match and match["zone"] for match in matches) else ""
            return [action], f"pd.to_datetime({text}, format='ISO8601'{zone})"
        forms = (day + time for day, time in product(_DAY_FORMATS, _TIME_FORMATS))
        fitting = [form for form in forms if all(_has_form(date, form) for date in self.dates)]
        if not fitting:
            raise Unconvertible("Convert the column with pandas.to_datetime, giving its format=.")
        form, *others = fitting
        remarks = [f"If the month is first, use {f!r}." for f in others if f.startswith("%m")]
        if "%y" in form:
            remarks.append("Years from 00 to 68 are read as 2000 to 2068.")
        return [*remarks, action], f"pd.to_datetime({text}, format={form!r})"


def _numerals_and_dates(texts: list[str]) -> tuple[dict[str, Numeral], dict[str, None]]:
    """The texts of whichever kind is the commoner; the other is left empty."""
    with_digits = [text for text in texts if re.search(r"\d", text)]
    dates = dict.fromkeys(text for text in with_digits if _DATE.fullmatch(text.strip()))
    numerals = {t: n for t in with_digits if t not in dates and (n := read_numeral(t))}
    # "1 low" and "2 high" are labels.
    units = {numeral.unit for numeral in numerals.values() if not numeral.has_known_unit}
    if len(units) > min(3, len(numerals) // 3):
        numerals = {}
    return ({}, dates) if len(dates) >= len(numerals) else (numerals, {})


def _has_form(date: str, form: str) -> bool:
    try:
        datetime.strptime(date, form)
    except ValueError:
        return False
    return True


def _is_missing_mark(text: str) -> bool:
    return text.strip().casefold() in _MISSING_MARKS or bool(re.match(r"\s*#[A-Z]", text))


def _is_mark(text: str) -> bool:
    return _is_missing_mark(text) or text.strip().casefold() in _ERROR_MARKS


_SAME_AS = {
    **dict.fromkeys(DASHES[1:], "-"),
    **dict.fromkeys("`‘’‚‛′ʻʼ", "'"),
    **dict.fromkeys("“”„‟", '"'),
    # Cyrillic letters that have the shape of Latin ones, in at least one of their cases.
    **dict(zip("авекмнорстухіјѕ", "abekmhopctyxijs", strict=True)),
}
# An acute accent typed for an apostrophe, and a byte-order mark read as Latin-1. Normalizing would
# take both apart.
_MISTYPED = {"´": "'", "ï»¿": ""}
_SELECTORS = re.compile("[\u034f\ufe00-\ufe0f]")
_MOST_LISTED = 8


def folded(text: str) -> str:
    """The same for all texts that look alike."""
    for wrong, right in _MISTYPED.items():
        text = text.replace(wrong, right)
    plain = unicodedata.normalize("NFKC", text).casefold()
    if not (plain.isascii() and plain.isprintable()) or "`" in plain:
        plain = "".join(map(_seen_as, plain))
    plain = " ".join(plain.split())
    return plain.removesuffix(".") or plain


def _seen_as(character: str) -> str:
    is_hidden = unicodedata.category(character) in ("Cf", "Cc") and not character.isspace()
    return "" if is_hidden or _SELECTORS.match(character) else _SAME_AS.get(character, character)


def _spellings_of(levels: Iterable[Any]) -> dict[str, list[str]]:
    """The levels that are text, grouped by how they look."""
    spellings = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            spellings[folded(level)].append(level)
    return spellings


def _merging_code(groups: Sequence[Sequence[str]]) -> str:
    """Calls on a pandas column that leave one spelling for each group."""
    if sum(len(group) - 1 for group in groups) <= _MOST_LISTED:
        ranked = [sorted(group, key=_oddness) for group in groups]
        return _replacing_code({odd: plain for plain, *others in ranked for odd in others})
    text = "".join(level for group in groups for level in group)
    code = "".join(f".str.replace({a!a}, {b!a})" for a, b in _MISTYPED.items() if a in text)
    characters = sorted(set(unicodedata.normalize("NFKC", text).casefold()))
    table = {ord(c): _seen_as(c) for c in characters if _seen_as(c) != c}
    code += ".str.normalize('NFKC').str.casefold()" + (f".str.translate({table})" if table else "")
    return code + ".str.split().str.join(' ').str.removesuffix('.')"


def _replacing_code(replacements: dict[str, str]) -> str:
    # pandas will not replace a category by a new one, and escapes show what the eye cannot.
    return f".astype(object).replace({replacements!a})"


def _oddness(level: str) -> tuple[int, int]:
    return sum(not character.isascii() for character in level), len(level)
