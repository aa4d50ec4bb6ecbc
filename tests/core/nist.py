"""Reading NIST's Statistical Reference Datasets, which are not part of this repository."""

import os
import re
from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(os.environ.get("LINMOD_NIST", Path(__file__).parents[3] / "shared/data/nist"))

#: For each regression set: its degree, and the digits required of the worst coefficient.
REGRESSIONS = {
    "Norris": (1, 13.6),
    "Pontius": (2, 13.0),
    "NoInt1": (1, 14.2),
    "NoInt2": (1, 14.2),
    "Filip": (10, 7.1),
    "Longley": (1, 14.1),
    "Wampler1": (5, 14.5),
    "Wampler2": (5, 12.7),
    "Wampler3": (5, 14.5),
    "Wampler4": (5, 14.5),
    "Wampler5": (5, 14.5),
}
#: For each ANOVA set: the digits of F in the exact solution of its float64 inputs.
ANOVAS = {"SiRstv": 13.1, "AtmWtAg": 10.2}
ANOVAS |= {f"SmLs0{k + 1}": (15.0, 10.2, 4.2)[k // 3] for k in range(9)}


def _read(name):
    lines = (FOLDER / f"{name}.dat").read_text().splitlines()
    return lines[:60], np.array([line.split() for line in lines[60:] if line.strip()], dtype=float)


def regression(name):
    """The formula, the data, and the certified estimates and standard errors."""
    header, values = _read(name)
    certified = [line.split()[1:] for line in header if re.match(r"\s*B\d+\s", line)]
    columns = [f"x{k}" for k in range(1, values.shape[1])]
    terms = columns + [f"I(x1**{power})" for power in range(2, REGRESSIONS[name][0] + 1)]
    formula = "y ~ " + " + ".join(terms) + (" - 1" if name.startswith("NoInt") else "")
    data = pd.DataFrame(values, columns=["y", *columns])
    return formula, data, *np.array(certified, dtype=float).T


def anova(name):
    """The data and the certified F."""
    header, values = _read(name)
    between = next(line for line in header if line.startswith("Between"))
    return pd.DataFrame(values, columns=["group", "y"]), float(between.split()[-1])


def correct_digits(actual, certified):
    """Of the worst value, up to the 15 that NIST certifies."""
    errors = np.abs(np.asarray(actual) - certified) / np.where(certified, np.abs(certified), 1)
    return -np.log10(np.maximum(errors.max(), 1e-15))
