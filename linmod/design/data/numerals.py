"""Numbers as people write them, and pandas code that reads them without changing their meaning."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

DASHES = "-\u2010\u2011\u2012\u2013\u2014\u2015\u2212\u2796\u02d7\u207b\u208b\ufe58\ufe63\uff0d"
# Japanese accounts mark a negative amount with a triangle.
_MINUS = DASHES + "\u25b3\u25b2"
_BOUNDS = "<>≤≥"
_SIGNS = re.compile(f"[{_MINUS}+()\uff08\uff09{_BOUNDS}]")
#: Spaces, quotes, invisible marks and the like, which say nothing of the amount.
_PADDING = "\\s\"'’=~≈*_\u00ad\u061c\u200b-\u200f\u202a-\u202e\u2060-\u2069\ufeff"
_PADS = re.compile(f"[{_PADDING}]")

_GAP = "[\\s'’_]"
_POINT = rf"(?:\d+|\d{{1,3}}(?:(?:,|{_GAP})\d{{2,3}})*(?:,|{_GAP})\d{{3}}|(?=\.\d))(?:\.\d*)?"
_COMMA = rf"(?:\d+|[1-9]\d?\d?(?:(?:\.|{_GAP})\d{{3}})+|(?=,\d))(?:,\d*)?"
_WITH_POINT, _WITH_COMMA = re.compile(f"(?!0\\d*,){_POINT}"), re.compile(_COMMA)
_PARTS = re.compile(
    rf"(\D{{0,12}}?)((?:[.,]?\d)(?:(?:[.,]|{_GAP})?\d)*[.,]?)([eEdD][{DASHES}+]?\d+)?"
    r"(\D{0,16}?(?:(?<=[a-z])[23]\W{0,3})?)"
)
_CURRENCY = re.compile(
    r"[A-Z]{0,3}[$¢£¥\u20a0-\u20c0]|USD|EUR|GBP|CHF|JPY|CNY|INR|[AC]AD|AUD|[SND][EOK]K|kr\.?|Rs\.?|zł|Kč|円|元"
)
_UNIT = re.compile(
    r"%|‰|°[CFNSEW]?|[kmµ]?g|[kcm]?m|m?l|lbs?|m?s|min|hrs?|h|days?|years?|yrs?|[CD][Rr]"
)
#: Endings that are signs: for each that stands for minus, the one that stands for plus.
_OPPOSITES = {"CR": "DR", "Cr": "Dr", "S": "N", "W": "E", "°S": "°N", "°W": "°E"}


class Numeral(NamedTuple):
    """A number in text, taken apart."""

    text: str
    before: str
    digits: str
    after: str
    #: What stands around the digits, apart from signs and padding.
    currency: str
    unit: str

    @property
    def has_known_unit(self) -> bool:
        return not self.unit or bool(_UNIT.fullmatch(self.unit) or _CURRENCY.fullmatch(self.unit))

    @property
    def is_bound(self) -> bool:
        """As <5 is. In <5>, the brackets are an accountant's."""
        is_bracketed = "<" in self.before and ">" in self.after
        return not is_bracketed and any(sign in self.before + self.after for sign in _BOUNDS)


def read_numeral(text: str) -> Numeral | None:
    if not (parts := _PARTS.fullmatch(text.strip())):
        return None
    before, digits, _, after = parts.groups()
    if before[-1:].isalpha() and digits[0] == ".":
        before, digits = before + ".", digits[1:]
    currency, unit = (_PADS.sub("", _SIGNS.sub("", side)) for side in (before, after))
    numeral = Numeral(text, before, digits, after, currency, unit)
    if not (_WITH_POINT.fullmatch(digits) or _WITH_COMMA.fullmatch(digits)):
        return None
    # With decimals or a space, any short word is a unit. "1st" and "2B" are labels.
    may_have_unit = len(unit) <= 7 and (after[:1].isspace() or re.search(r"[.,]\d", digits))
    is_number = (numeral.has_known_unit or may_have_unit) and (
        not currency or _CURRENCY.fullmatch(currency)
    )
    return numeral if is_number else None


class Unconvertible(Exception):
    """No code can be advised. The message says what the user must decide."""


class Conversion:
    """Replacements after which `pandas.to_numeric` reads the numerals rightly.

    Only what was seen is removed, so any other form fails to convert, and is never misread.
    """

    def __init__(self, numerals: Sequence[Numeral]) -> None:
        #: Patterns and their replacements, which mean the same to Python and to Arrow.
        self.steps: list[tuple[str, str]] = []
        #: The units and currencies that they remove, and what they assume.
        self.removed: list[str] = []
        self.remarks: list[str] = []
        self._texts = [numeral.text for numeral in numerals]
        if bounds := [numeral.text for numeral in numerals if numeral.is_bound]:
            raise Unconvertible(
                f"A value such as {bounds[0]!r} is only a bound, so first decide what number "
                "stands for it."
            )
        self._remove_units(numerals)
        #: The options of `read_csv` that do as much, if any do.
        self.options = self._settle_separators([numeral.digits for numeral in numerals])
        n_steps = len(self.steps)
        self._move_signs()
        if n_steps < len(self.steps) or any(_is_decorated(numeral) for numeral in numerals):
            self.options = None
        for numeral, text in zip(numerals, self._texts, strict=True):
            if not re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", text):
                raise Unconvertible(
                    f"First rewrite values such as {numeral.text!r} as plain numbers."
                )

    def _replace(self, pattern: str, replacement: str, remark: str = "") -> None:
        if not pattern:
            return
        compiled = re.compile(pattern)
        texts = [compiled.sub(replacement, text) for text in self._texts]
        if texts != self._texts:
            self._texts = texts
            self.steps.append((pattern, replacement))
            self.remarks += [remark] if remark else []

    def _remove_units(self, numerals: Sequence[Numeral]) -> None:
        pads = set(_PADS.findall("".join(self._texts)))
        self._replace(_any_of(pads), "")
        units = {numeral.unit for numeral in numerals}
        for minus, plus in _OPPOSITES.items():
            is_sign = minus in units and (plus in units or minus in ("CR", "Cr"))
            if is_sign and units <= {minus, plus, ""}:
                self._replace(f"^(.*){minus}$", r"-\1", f"{minus!r} is read as a minus sign.")
                self._replace(f"{plus}$", "")
                numerals = [numeral._replace(unit="") for numeral in numerals]
        _require_one_unit(numerals)
        self.removed = sorted({part for n in numerals for part in (n.currency, n.unit)} - {""})
        self._replace(_any_of(self.removed), "")

    def _settle_separators(self, digits: list[str]) -> list[str] | None:
        # In prices, "5,-" is five and no cents.
        self._replace(f"[.,][{DASHES}]+$", "")
        can_be_point = all(map(_WITH_POINT.fullmatch, digits))
        can_be_comma = all(map(_WITH_COMMA.fullmatch, digits))
        has_commas, has_points = ("," in (joined := "".join(digits))), "." in joined
        if can_be_point:
            example = next((each for each in digits if "," in each or "." in each), "")
            if can_be_comma and example:
                reading = example.replace(",", "")
                other = 'decimal=","' if has_commas else 'thousands="."'
                self.remarks.append(
                    f"{example!r} is read as {reading}; if not so, read the file with {other}."
                )
            self._replace(",", "")
            return ['thousands=","'] if has_commas else []
        if not can_be_comma:
            raise Unconvertible("They differ in their decimal mark, so first give all the same.")
        self._replace(r"\.", "")
        self._replace(",", ".")
        return ['decimal=","', *(['thousands="."'] if has_points else [])]

    def _move_signs(self) -> None:
        self._replace(_any_of(set(_MINUS[1:]) & set("".join(self._texts))), "-")
        for opening, closing in (r"\(", r"\)"), ("<", ">"), ("\uff08", "\uff09"):
            self._replace(
                f"^{opening}-?(.*){closing}$", r"-\1", "Brackets are read as a minus sign."
            )
        if any(text.endswith("-") for text in self._texts):
            self._replace("^(.*)([-+])$", r"\2\1")
        self._replace("[dD]", "e")

    def code(self, text: str) -> str:
        """The conversion of the Series of text that this code gives."""
        calls = (f".str.replace({_typed(a)}, {_typed(b)}, regex=True)" for a, b in self.steps)
        return f"pd.to_numeric({text}{''.join(calls)})"


def _is_decorated(numeral: Numeral) -> bool:
    around = numeral.before.lstrip("+-") + numeral.after
    return bool(around or _PADS.search(numeral.digits))


def _require_one_unit(numerals: Sequence[Numeral]) -> None:
    """A mark that only some values have may be a sign, a multiplier or another unit."""
    examples: dict[str, str] = {}
    for numeral in numerals:
        unit = numeral.currency + numeral.unit
        if unit or numeral.digits.strip("0.,"):
            examples.setdefault(unit.removesuffix("s") if len(unit) > 2 else unit, numeral.text)
    if any(map(_CURRENCY.fullmatch, examples)):
        examples.pop("", None)
    if len(examples) > 1:
        first, second, *_ = examples.values()
        raise Unconvertible(
            f"Values such as {first!r} and {second!r} differ in their units or marks, so first "
            "bring them all to one unit."
        )


def _any_of(pieces: Iterable[str]) -> str:
    ordered = sorted(filter(None, pieces), key=lambda piece: (-len(piece), piece))
    return "|".join(re.sub(r"[][\\.^$*+?{}|()]", r"\\\g<0>", piece) for piece in ordered)


def _typed(text: str) -> str:
    """As a literal, in which a dash or an invisible mark can be told from any other."""
    is_plain = all(
        c.isascii() or (unicodedata.category(c)[0] in "LS" and c not in _MINUS) for c in text
    )
    return repr(text) if is_plain else ascii(text)
