"""Small real data sets for examples.

>>> import linmod
>>> linmod.datasets.names()
['engel', 'grunfeld', 'longley', 'mroz', 'penguins', 'stackloss', 'wages']
>>> linmod.datasets.load("penguins").shape
(344, 8)
"""

from pathlib import Path

import pandas as pd

from linmod.options import checked, choose

__all__ = ["describe", "load", "names"]

_FOLDER = Path(__file__).parent


def names() -> list[str]:
    """The names of the data sets."""
    return sorted(path.stem for path in _FOLDER.glob("*.csv"))


@checked
def load(name: str) -> pd.DataFrame:
    """A fresh copy of a data set."""
    return pd.read_csv(_FOLDER / f"{choose('name', name, names())}.csv", encoding="utf-8")


@checked
def describe(name: str) -> str:
    """A data set's columns, source and terms of use."""
    return (_FOLDER / f"{choose('name', name, names())}.txt").read_text(encoding="utf-8")
