"""Families of contrasts among some means, and the letters that sum up their differences."""

import math
import string
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from linmod.effects.quantities import label
from linmod.errors import OptionError, listing, show
from linmod.inference.constraints import are_finite_numbers
from linmod.options import choose
from linmod.types import Floats

FAMILIES = ("control", "consecutive", "polynomial", "interaction")
_DEGREES = ("linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6")
_MOST_CONTRASTS = 20_000


@dataclass(frozen=True, eq=False)
class Family:
    names: list[str]
    #: A row for each contrast, and a column for each mean.
    multiples: Floats
    notes: tuple[str, ...] = ()


def _differences(labels: Sequence[str], pairs: Sequence[tuple[int, int]], sign: str) -> Family:
    # A label may itself be a difference.
    labels = [f"({text})" if f" {sign} " in text else text for text in labels]
    identity, (first, second) = np.eye(len(labels)), np.array(pairs).T
    names = [f"{labels[i]} {sign} {labels[j]}" for i, j in pairs]
    return Family(names, identity[first] - identity[second])


def all_pairs(labels: Sequence[str], sign: str) -> Family:
    if not 1 <= math.comb(len(labels), 2) <= _MOST_CONTRASTS:
        raise OptionError(
            f"pairwise() takes from 2 to 200 means in a group, not {len(labels)}. Choose "
            "the values to compare with at=."
        )
    return _differences(labels, list(combinations(range(len(labels)), 2)), sign)


def named(name: str, cells: pd.DataFrame, sign: str, reference: Any) -> Family:
    """One of `FAMILIES`, for means with these levels. `sign` stands between two that differ."""
    name, count = choose("contrasts", name, FAMILIES), len(cells)
    labels = [" ".join(map(label, cell)) for cell in cells.to_numpy(object)]
    if count < 2:
        raise OptionError(
            f'"{name}" contrasts need at least 2 means in a group. Ask for more with by= or at=.'
        )
    if name == "control":
        first = 0 if reference is None else _place_of(reference, labels)
        return _differences(labels, [(k, first) for k in range(count) if k != first], sign)
    if name == "interaction":
        return _interactions(cells, sign)
    if len(varying := [column for column in cells if cells[column].nunique() > 1]) > 1:
        raise OptionError(
            f'"{name}" contrasts follow the order of one factor, but these means differ in '
            f"{listing(varying)}. Keep one, and move the others to by= of marginal_means()."
        )
    if name == "consecutive":
        return _differences(labels, [(k + 1, k) for k in range(count - 1)], sign)
    multiples = _polynomials(count, min(count - 1, len(_DEGREES)))
    note = (
        f"The contrasts take {listing(cells[varying[0]], 8)} to be equally spaced, in that order."
    )
    return Family(list(_DEGREES[: len(multiples)]), multiples, (note,))


def _place_of(level: Any, labels: list[str]) -> int:
    if (text := _text_of(level)) not in labels:
        raise OptionError(f"reference is {show(level)}, but the levels are {listing(labels, 12)}.")
    return labels.index(text)


def _text_of(level: Any) -> str:
    return " ".join(map(label, level if isinstance(level, tuple) else (level,)))


def _polynomials(count: int, degree: int) -> Floats:
    """Orthogonal polynomials in the smallest whole numbers, as the tables in books give them."""
    x = np.array([Fraction(2 * k - count + 1) for k in range(count)])
    rows, whole = [x * 0, x**0], []
    for power in range(degree):
        overlap = rows[-1] @ rows[-1] / (rows[-2] @ rows[-2]) if power else 0
        rows.append(x * rows[-1] - overlap * rows[-2])
        scaled = rows[-1] * math.lcm(*(value.denominator for value in rows[-1]))
        whole.append(scaled / math.gcd(*map(int, scaled)))
    return np.array(whole, dtype=np.float64)


def _interactions(cells: pd.DataFrame, sign: str) -> Family:
    """Differences of differences: each pair of one factor's levels, by each pair of the next's."""
    factors = [found for name in cells if len((found := pd.factorize(cells[name]))[1]) > 1]
    if len(factors) < 2:
        raise OptionError(
            '"interaction" contrasts need the means of two factors, as from '
            'marginal_means(["a", "b"]).'
        )
    sizes = [len(levels) for _, levels in factors]
    if math.prod(sizes) != len(cells):
        raise OptionError(
            '"interaction" contrasts need a mean for every combination of the levels. Choose '
            "levels that are crossed with at=."
        )
    if (count := math.prod(math.comb(size, 2) for size in sizes)) > _MOST_CONTRASTS:
        raise OptionError(f"That makes {count:,} contrasts. Choose fewer levels with at=.")
    pairs = [all_pairs(list(map(label, levels)), sign) for _, levels in factors]
    on_cells = [each.multiples[:, codes] for each, (codes, _) in zip(pairs, factors, strict=True)]
    # The first factor's pairs change fastest, as its levels do in a table of means.
    multiples = reduce(lambda fast, slow: (slow[:, None] * fast).reshape(-1, len(cells)), on_cells)
    names = [
        " by ".join(f"({name})" for name in reversed(each))
        for each in product(*(family.names for family in reversed(pairs)))
    ]
    return Family(names, multiples)


def given(contrasts: Any, labels: list[str]) -> Family:
    """The user's own: a dict by name, a list of multiples, or a matrix."""
    if not isinstance(contrasts, Mapping):
        is_one = not np.iterable(contrasts) or not any(map(np.iterable, contrasts))
        contrasts = {f"c{k}": row for k, row in enumerate([contrasts] if is_one else contrasts, 1)}
    if not contrasts:
        raise OptionError("Give at least one contrast, as in {'p against q': [1, -1, 0]}.")
    matrix = np.array([_multiples(name, row, labels) for name, row in contrasts.items()])
    return Family([str(name) for name in contrasts], matrix)


def _multiples(name: Any, row: Any, levels: list[str]) -> Floats:
    if isinstance(row, Mapping | pd.Series):
        by_label = {_text_of(level): multiple for level, multiple in row.items()}
        if unknown := [text for text in by_label if text not in levels]:
            raise OptionError(
                f"The contrast {name!r} names {listing(unknown)}, but the levels are "
                f"{listing(levels, 12)}."
            )
        row = [by_label.get(level, 0.0) for level in levels]
    values = np.asarray(row)
    if values.shape != (len(levels),) or not are_finite_numbers(values):
        raise OptionError(
            f"The contrast {name!r} needs a number for each of {listing(levels, 12)}, not "
            f"{show(row)}."
        )
    return values.astype(np.float64)


def letters(values: Floats, differing: Sequence[tuple[int, int]]) -> list[str]:
    """Two values share a letter unless they are among the pairs that differ. NaN gets none.

    Each letter is a largest set with no such pair. The least value has "a".
    """
    sets = [frozenset(np.flatnonzero(~np.isnan(values)).tolist())]
    for pair in differing:
        kept = [each for each in sets if not each.issuperset(pair)]
        parts = {each - {member} for each in sets if each.issuperset(pair) for member in pair}
        sets = kept + [part for part in parts if not any(part < s for s in (*kept, *parts))]
        if len(sets) > 20 * len(string.ascii_letters):
            break
    if len(sets) > len(string.ascii_letters):
        raise OptionError(
            f"These differences need more than {len(string.ascii_letters)} letters. Use "
            "pairwise(), or choose fewer levels with at=."
        )
    sets.sort(key=lambda each: sorted((values[member], member) for member in each))
    named_sets = list(zip(string.ascii_letters, sets, strict=False))
    return ["".join(name for name, each in named_sets if k in each) for k in range(len(values))]
