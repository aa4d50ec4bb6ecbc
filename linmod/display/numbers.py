"""Writing numbers so that they stay meaningful at any magnitude."""

import math
from collections.abc import Iterable

UNDEFINED = "NaN"
# A number with more decimals than this is easier to read with an exponent.
_MOST_DECIMALS = 10
# The most decimals that a number gets beyond its own, to match the rest of its column.
_MOST_PADDING = 3


def significant(value: float, digits: int = 4) -> str:
    """At least this many significant digits, with an exponent only for extreme magnitudes."""
    if not math.isfinite(value):
        return UNDEFINED if math.isnan(value) else f"{value}"
    if value == 0:
        return "0"
    scientific = f"{value:.{digits - 1}e}"
    exponent = int(scientific.partition("e")[2])
    if -4 <= exponent < max(7, digits):
        return f"{value:.{max(digits - 1 - exponent, 0)}f}"
    return scientific


def column(
    values: Iterable[float], digits: int = 4, errors: Iterable[float] | None = None
) -> list[str]:
    """Numbers in one style: all with exponents or none, and with the same decimals if they can be.

    Each has at least `digits` significant digits, and enough to resolve its standard error. Numbers
    of very different sizes, such as slopes in different units, keep their own decimals.
    """
    values = [float(value) + 0.0 for value in values]
    spreads = [0.0] * len(values) if errors is None else [abs(error) for error in errors]
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0.0)
    decimals, most_digits = {}, digits
    for place, (value, error) in enumerate(zip(values, spreads, strict=True)):
        # What is only rounding, beside its error or the others, needs no decimals of its own.
        size = (
            max(abs(value), error / 100)
            if error > 0
            else abs(value) * (abs(value) > 1e-15 * largest)
        )
        if math.isfinite(size) and size:
            needed = digits_to_resolve(value, error, digits)
            exponent = int(f"{size:.{needed - 1}e}".partition("e")[2])
            decimals[place], most_digits = max(needed - 1 - exponent, 0), max(most_digits, needed)
    fewest, most = min(decimals.values(), default=0), max(decimals.values(), default=0)
    if most > max(_MOST_DECIMALS, most_digits) or largest >= 10.0 ** max(9, most_digits):
        cells = [f"{value:.{most_digits - 1}e}" for value in values]
    else:
        own = decimals if most - fewest > _MOST_PADDING else {}
        counts = [own.get(place, fewest if own else most) for place in range(len(values))]
        cells = [
            f"{round(v, count) + 0.0:.{count}f}" for v, count in zip(values, counts, strict=True)
        ]
    return [cell.replace("nan", UNDEFINED) for cell in cells]


def digits_to_resolve(value: float, error: float, least: int = 4) -> int:
    """Enough digits that rounding the value stays well within its standard error."""
    if not (value and error and math.isfinite(value) and math.isfinite(error)):
        return least
    needed = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return min(max(least, needed), 15)


def fixed(value: float, decimals: int = 2) -> str:
    """For test statistics and criteria, which are read to a fixed precision."""
    if not math.isfinite(value) or abs(value) >= 1e9:
        return significant(value, 3)
    return f"{round(value, decimals) + 0.0:.{decimals}f}"


def p_value(value: float) -> str:
    if math.isnan(value):
        return UNDEFINED
    if value < 1e-300:
        return "<1e-300"
    return f"{value:.1e}" if value < 1e-4 else f"{value:.4f}"


def p_statement(value: float) -> str:
    shown = p_value(value)
    return f"p < {shown[1:]}" if shown.startswith("<") else f"p = {shown}"


def proportion(value: float) -> str:
    """For R², which must not be rounded to 1 or to 0."""
    if 0 < abs(value) < 1e-3:
        return significant(value, 2)
    decimals = 4 if not 0.999 < value < 1 else min(1 - math.floor(math.log10(1 - value)), 15)
    return fixed(value, max(decimals, 4))


def degrees(value: float) -> str:
    """Degrees of freedom, which need not be whole."""
    return f"{int(value):,}" if float(value).is_integer() else fixed(value, 1)


def decimal(value: float, decimals: int) -> str:
    """With these decimals, unless they would show a number that is not zero as zero."""
    if value and math.isfinite(value) and not round(value, decimals):
        return significant(value, 2)
    return fixed(value, decimals)


def bounded_p(value: float, decimals: int) -> str:
    """A p-value as journals ask for it, such as 0.012 or <0.001."""
    decimals = max(decimals, 2)
    least = 10.0**-decimals
    return f"<{least:.{decimals}f}" if value < least else fixed(value, decimals)
