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
    """The names of the example data sets.

    Returns
    -------
    list of str
        The names that `load` and `describe` take, in alphabetical order.
    """
    return sorted(path.stem for path in _FOLDER.glob("*.csv"))


@checked
def load(name: str) -> pd.DataFrame:
    """Load an example data set.

    Parameters
    ----------
    name : str
        One of `names()`, such as "wages".

    Returns
    -------
    DataFrame
        A new copy of the data, which is safe to edit.

    Examples
    --------
    >>> import linmod
    >>> linmod.datasets.load("engel").head(2)
       income    food
    0  420.16  255.84
    1  541.41  310.96
    """
    return pd.read_csv(_FOLDER / f"{choose('name', name, names())}.csv", encoding="utf-8")


@checked
def describe(name: str) -> str:
    """Describe an example data set.

    Parameters
    ----------
    name : str
        One of `names()`, such as "wages".

    Returns
    -------
    str
        Text to print: the meaning of each column, the source, and the terms of use.
    """
    return (_FOLDER / f"{choose('name', name, names())}.txt").read_text(encoding="utf-8")
