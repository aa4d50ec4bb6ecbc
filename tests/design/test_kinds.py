"""Every kind of value with every operator and function: the right answer, or a refusal."""

import datetime
import itertools
import random
import re
import statistics
import zoneinfo

import numpy as np
import pandas as pd
import pytest

from linmod import LinmodError
from linmod.design.data.frames import Frame
from linmod.design.formula.functions import FUNCTIONS
from linmod.design.formula.outcomes import Evaluator, Factor
from linmod.design.formula.syntax import parse_variable
from linmod.errors import holding_warnings
from tests.design import by_row
from tests.design.by_row import DAY, Level, Meaningless, Short, amount, label_of

N = 8
OSLO = zoneinfo.ZoneInfo("Europe/Oslo")
START = datetime.datetime(2020, 3, 27)


def columns_of_each_kind(seed):
    rng = np.random.default_rng(seed)

    def drawn(values):
        return [values[place] for place in rng.permutation(np.arange(N) % len(values))]

    dates = [START + hours * DAY / 24 for hours in (0, 24, 54, 72, 240)]
    durations = [hours * DAY / 24 for hours in (3, 24, 48, 72, 360)]
    return pd.DataFrame(
        {
            "real": drawn([0.1, 0.75, 2.0, 3.0, 7.5]),
            "share": drawn([0.1, 0.25, 0.5]),
            "signed": drawn([-2.5, -1.0, 0.5, 2.0]),
            "short": np.float32(drawn([0.05, 0.1, 0.7, 2])),
            "small": np.int8(drawn([1, 2, 3, 100])),
            "unsigned": np.uint8(drawn([1, 2, 200])),
            "nullable": pd.array(drawn([1, 2, 3]), "Int64"),
            "bit": drawn([0, 1]),
            "truth": drawn([True, False]),
            "text": drawn(["p", "q", "r"]),
            "factor": pd.Categorical(drawn(["p", "q", "r"])),
            "doses": pd.Categorical(drawn([1, 2, 3])),
            "grade": pd.Categorical(drawn(["r", "p", "q"]), list("rpq"), ordered=True),
            "rank": pd.Categorical(drawn([3, 1, 2]), [3, 1, 2], ordered=True),
            "date": pd.Series(drawn(dates), dtype="M8[s]"),
            "instant": pd.Series(drawn(dates), dtype="M8[ns]"),
            "zoned": pd.Series(drawn(dates)).dt.tz_localize(OSLO),
            "wait": pd.Series(drawn(durations), dtype="m8[s]"),
            "span": pd.Series(drawn(durations), dtype="m8[ns]"),
        }
    )


#: Constants by their name in the caller's scope: as a formula gets each, and as a plain value.
CONSTANTS = {
    "two": (2, 2),
    "tenth": (0.1, 0.1),
    "yes": (True, True),
    "letter": ("p", "p"),
    "digit": ("2", "2"),
    "iso": ("2020-03-28", "2020-03-28"),
    "spelt": ("2 days", "2 days"),
    "stamp": (pd.Timestamp("2020-03-28"), START + DAY),
    "calendar_day": (datetime.date(2020, 3, 28), START + DAY),
    "numpy_day": (np.datetime64("2020-03-28"), START + DAY),
    "in_oslo": (pd.Timestamp("2020-03-28", tz=OSLO), (START + DAY).replace(tzinfo=OSLO)),
    "delta": (2 * DAY, 2 * DAY),
    "numpy_delta": (np.timedelta64(48, "h"), 2 * DAY),
}
SCOPE = {name: pair[0] for name, pair in CONSTANTS.items()}


def plain_values(column):
    if isinstance(column.dtype, pd.CategoricalDtype):
        order = tuple(column.cat.categories) if column.cat.ordered else ()
        return [Level(value, order) for value in column]
    if column.dtype == np.float32:
        values = [Short(value) for value in column]
        for value, printed in zip(values, column.to_numpy().astype(str), strict=True):
            value.printed = float(printed)
        return values
    convert = {"M": pd.Timestamp.to_pydatetime, "m": pd.Timedelta.to_pytimedelta}
    return list(map(convert.get(column.dtype.kind, lambda value: value), column.tolist()))


class Trial:
    """A frame of each kind of column, whose last row is missing wherever it can be."""

    def __init__(self, seed):
        data = columns_of_each_kind(seed)
        self.columns = list(data)
        self.values = {name: plain_values(data[name]) for name in data}
        self.values |= {name: [pair[1]] * N for name, pair in CONSTANTS.items()}
        self.can_lack = {name for name in data if name not in ("small", "unsigned", "bit", "truth")}
        data = pd.concat([data, data[:1]], ignore_index=True)
        for name in self.can_lack:
            data.loc[N, name] = None
        self._evaluate = Evaluator(Frame(data.assign(always=True)), None, SCOPE)

    def outcome(self, text):
        """None if linmod refuses the expression, as a fit would for a value that is undefined."""
        try:
            with holding_warnings():
                evaluated = self._evaluate(parse_variable(text))
                outcome = evaluated.as_predictor()
        except LinmodError:
            return None
        if isinstance(outcome, Factor):
            return [None if code < 0 else Level(outcome.levels[code]) for code in outcome.codes]
        values = outcome.vectors[0]
        if np.isinf(values).any() or np.any(evaluated.undefined):
            return None
        return [None if np.isnan(value) else value for value in values]

    def faults(self, pattern, by_rows, operands):
        """What is wrong with each expression, and how many had an answer."""
        faults, n_answered = [], 0
        for names in operands:
            text = re.sub(r"\b[AB]\b", lambda m, names=names: names["AB".index(m[0])], pattern)
            found = self.outcome(text)
            if found is None:
                continue
            n_answered += 1
            try:
                expected = by_rows(*(self.values[name] for name in names))
            except (Meaningless, ArithmeticError, ValueError):
                faults.append(f"{text} has no meaning, but gave {found}")
                continue
            if not all(map(is_same, found, expected)):
                faults.append(f"{text} gave {found}, not {expected}")
            is_sure_to_lack = not re.search(r"[&|]|ifelse|where", pattern)
            if is_sure_to_lack and self.can_lack.intersection(names) and found[N] is not None:
                faults.append(f"{text} gave {found[N]} for a missing value")
        return faults, n_answered


def is_same(found, expected):
    if isinstance(expected, bool | str | Level):
        labels = [label_of(found), label_of(expected)]
        spelt = {str(label).removesuffix(".0") for label in labels}
        is_alike = len(spelt) == 1 or labels[0] == labels[1] or _is_same_time(*labels)
        return is_alike and (isinstance(found, Level) or isinstance(expected, bool))
    return isinstance(found, float) and found == pytest.approx(amount(expected), 1e-12, 1e-11)


def _is_same_time(found, expected):
    return by_row.is_duration(expected) and pd.Timedelta(found) == expected


def each_row(function):
    return lambda *columns: list(map(function, *columns))


@pytest.mark.parametrize(("seed", "pattern"), list(enumerate(by_row.OF_TWO)))
def test_every_pair_of_kinds(seed, pattern):
    trial = Trial(seed)
    pairs = list(itertools.product(trial.columns, [*trial.columns, *CONSTANTS]))
    if not pattern.startswith("A."):
        pairs += itertools.product(CONSTANTS, trial.columns)
    if "." in pattern:
        # These are other spellings of what is tried in full.
        pairs = random.Random(seed).sample(pairs, 80)
    faults, n_answered = trial.faults(pattern, each_row(by_row.OF_TWO[pattern]), pairs)
    assert not faults
    assert n_answered >= (8 if re.search("[&|]", pattern) else len(pairs) / 5)


@pytest.mark.parametrize(("seed", "pattern"), list(enumerate(by_row.OF_A_CONSTANT)))
def test_membership_of_every_kind(seed, pattern):
    trial = Trial(seed)
    pairs = itertools.product(trial.columns, CONSTANTS)
    faults, n_answered = trial.faults(pattern, each_row(by_row.OF_A_CONSTANT[pattern]), pairs)
    assert not faults
    assert n_answered >= 60


def with_summary(summary):
    return lambda column: [amount(v) - summary([amount(v) for v in column]) for v in column]


def as_numeric(column):
    if not isinstance(column[0], Level):
        return list(map(amount, column))
    order = column[0].order or sorted({value.label for value in column})
    return [order.index(value.label) + 1 for value in column]


_SUMMARIES = {"mean": statistics.fmean, "median": statistics.median, "min": min, "max": max}
_SUMMARIES |= {"sum": sum, "sd": statistics.stdev, "var": statistics.variance}
OF_A_COLUMN = {pattern: each_row(function) for pattern, function in by_row.OF_ONE.items()}
OF_A_COLUMN |= {f"A - {name}(A[:{N}])": with_summary(f) for name, f in _SUMMARIES.items()}
OF_A_COLUMN |= {
    f"A - quantile(A[:{N}], 0.5)": with_summary(statistics.median),
    "as.numeric(A)": as_numeric,
    "as.double(A)": as_numeric,
    "as.integer(A)": lambda column: list(map(int, as_numeric(column))),
    "lag(lag(A, -1)) if !is.na(lag(A)) else A": list,
}


@pytest.mark.parametrize(("seed", "pattern"), list(enumerate(OF_A_COLUMN)))
def test_every_function_of_every_kind(seed, pattern):
    trial = Trial(seed)
    faults, n_answered = trial.faults(pattern, OF_A_COLUMN[pattern], zip(trial.columns))
    assert not faults
    assert n_answered


BASES = ["center(A)", "polym(A, degree=2)", "bs(A, df=4)", "ns(A, df=1)", "cut(A, 2, labels=FALSE)"]
BASES += [f"{name}(A, df=3)" for name in ("cr", "cs", "cc")]


@pytest.mark.parametrize("pattern", BASES)
def test_a_basis_sees_amounts_and_refuses_labels(pattern):
    trial = Trial(0)
    for name in trial.columns:
        found = trial.outcome(pattern.replace("A", name))
        if isinstance(trial.values[name][0], str | Level):
            assert found is None
        else:
            assert found == trial.outcome(pattern.replace("A", f"as.numeric({name})"))


def test_no_function_is_left_out():
    patterns = " ".join([*by_row.OF_TWO, *by_row.OF_A_CONSTANT, *OF_A_COLUMN, *BASES])
    of_constants = {name for name in FUNCTIONS if name.startswith("contr.") or name[0].isupper()}
    untried = FUNCTIONS.keys() - set(re.findall(r"([\w.]+)\(", patterns)) - of_constants
    assert untried == {"numpy.where", "relevel", "seq"}
