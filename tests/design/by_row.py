"""Each operator and function on one row's plain Python values, to hold the evaluator to.

A function here raises `Meaningless` where there is no right answer, so that linmod must refuse.
"""

import datetime
import math
import operator
from dataclasses import dataclass

DAY = datetime.timedelta(days=1)
EPOCH = datetime.datetime(1970, 1, 1)


class Meaningless(Exception):
    pass


@dataclass(frozen=True)
class Level:
    """A factor's value. `order` lists the levels of an ordered one."""

    label: object
    order: tuple = ()


class Short(float):
    """A float32, whose `printed` value is the one to compare."""

    printed: float


def label_of(value):
    return value.label if isinstance(value, Level) else value


def is_date(value):
    return isinstance(value, datetime.datetime)


def is_duration(value):
    return isinstance(value, datetime.timedelta)


def amount(value):
    if isinstance(value, str | Level):
        raise Meaningless
    if is_date(value):
        value -= EPOCH.replace(tzinfo=value.tzinfo and datetime.UTC)
    return value / DAY if is_duration(value) else value


def one_clock(*values):
    if len({value.tzinfo is None for value in values if is_date(value)}) > 1:
        raise Meaningless


def arithmetic(apply):
    def by_row(first, second):
        if apply is operator.add and all(isinstance(v, str | Level) for v in (first, second)):
            labels = [label_of(first), label_of(second)]
            if not any(isinstance(label, str) for label in labels):
                raise Meaningless
            return "".join(map(str, labels))
        if any(isinstance(value, str | Level) for value in (first, second)):
            raise Meaningless
        one_clock(first, second)
        if is_date(first) and first.tzinfo:
            # Python adds to the clock on the wall, and not to the time that has passed.
            first = first.astimezone(datetime.UTC)
        if is_date(second) and second.tzinfo:
            second = second.astimezone(datetime.UTC)
        if all(is_date(v) or is_duration(v) for v in (first, second)):
            try:
                return apply(first, second)
            except TypeError:
                pass
        first, second = amount(first), amount(second)
        result = apply(float(first) if apply is operator.pow else first, second)
        if isinstance(result, complex):
            raise Meaningless
        return result

    return by_row


def _as_time(text, like):
    if is_duration(like) and text.endswith(" days"):
        return int(text.split()[0]) * DAY
    if is_date(like) and text.count("-") == 2:
        return datetime.datetime.fromisoformat(text).replace(tzinfo=like.tzinfo)
    raise Meaningless


def _keys(first, second, is_ordering):
    if isinstance(first, Level) and first.order and is_ordering:
        ranks = {str(label): rank for rank, label in enumerate(first.order)}
        label = str(+second if second is True else label_of(second)).removesuffix(".0")
        if label not in ranks:
            raise Meaningless
        return ranks[str(first.label)], ranks[label]
    is_factor = isinstance(first, Level) or isinstance(second, Level)
    first, second = (getattr(v, "printed", v) for v in (label_of(first), label_of(second)))
    if isinstance(first, str) and isinstance(second, str):
        return first, second
    if isinstance(second, str):
        if is_factor and not is_ordering:
            return str(first).removesuffix(".0"), second
        second = _as_time(second, first)
    if isinstance(first, str):
        return _keys(Level(second) if is_factor else second, first, is_ordering)[::-1]
    if is_date(first) != is_date(second):
        raise Meaningless
    one_clock(first, second)
    return (first, second) if is_date(first) else (amount(first), amount(second))


def comparison(apply):
    def by_row(first, second):
        is_ordering = apply not in (operator.eq, operator.ne)
        if getattr(second, "order", ()) and not getattr(first, "order", ()):
            return apply(*_keys(second, first, is_ordering)[::-1])
        return apply(*_keys(first, second, is_ordering))

    return by_row


def truth(value):
    if isinstance(value, int | float) and value in (0, 1):
        return bool(value)
    raise Meaningless


def on_one_scale(*values):
    one_clock(*values)
    if any(map(is_date, values)) and any(map(is_duration, values)):
        raise Meaningless
    return [amount(value) for value in values]


def choose(is_first, first, second):
    if isinstance(second, str) and (is_date(first) or is_duration(first)):
        second = _as_time(second, first)
    if isinstance(first, str) and (is_date(second) or is_duration(second)):
        first = _as_time(first, second)
    if isinstance(first, str | Level) or isinstance(second, str | Level):
        return Level(label_of(first if is_first else second))
    if isinstance(first, bool) and isinstance(second, bool):
        return first if is_first else second
    return on_one_scale(first, second)[not is_first]


def of_amount(function):
    return lambda value: function(amount(value))


equal = comparison(operator.eq)

ARITHMETIC = {
    ("+", "add", "add"): operator.add,
    ("-", "sub", "subtract"): operator.sub,
    ("*", "mul", "multiply"): operator.mul,
    ("/", "div", "divide"): operator.truediv,
    ("//", "floordiv", "floor_divide"): operator.floordiv,
    ("%%", "mod", "mod"): operator.mod,
    ("^", "pow", "power"): operator.pow,
}
COMPARISONS = {
    ("==", "eq", "equal"): operator.eq,
    ("!=", "ne", "not_equal"): operator.ne,
    ("<", "lt", "less"): operator.lt,
    ("<=", "le", "less_equal"): operator.le,
    (">", "gt", "greater"): operator.gt,
    (">=", "ge", "greater_equal"): operator.ge,
}

#: Expressions in A and B, each with its value in one row.
OF_TWO = {
    spelling: make(apply)
    for table, make in [(ARITHMETIC, arithmetic), (COMPARISONS, comparison)]
    for (symbol, method, ufunc), apply in table.items()
    for spelling in (f"A {symbol} B", f"A.{method}(B)", f"np.{ufunc}(A, B)")
}
OF_TWO |= {
    "pow(A, B)": arithmetic(operator.pow),
    "A & B": lambda a, b: truth(a) & truth(b),
    "A | B": lambda a, b: truth(a) | truth(b),
    "pmin(A, B)": lambda a, b: min(on_one_scale(a, b)),
    "pmax(A, B)": lambda a, b: max(on_one_scale(a, b)),
    "np.maximum(A, B)": lambda a, b: max(on_one_scale(a, b)),
    "log(A, B)": lambda a, b: math.log(amount(a), amount(b)) if amount(b) else 0.0,
    "ifelse(always, A, B)": lambda a, b: choose(True, a, b),
    "np.where(!always, A, B)": lambda a, b: choose(False, a, b),
}
#: Those in which B must be a constant.
OF_A_CONSTANT = {
    "A %in% c(B)": equal,
    "A in [B, B]": equal,
    "A not in [B]": lambda a, b: not equal(a, b),
    "A.isin([B])": equal,
    "np.isin(A, [B])": equal,
}
OF_ONE = {
    "-A": of_amount(operator.neg),
    "+A": of_amount(operator.pos),
    "!A": lambda value: not truth(value),
    "I(A)": lambda value: value,
    "offset(A)": lambda value: value,
    "A if always else NA": lambda value: value,
    "round(A, 1)": of_amount(lambda x: round(x * 10) / 10),
    "as.character(A)": lambda value: Level(label_of(getattr(value, "printed", value))),
    "np.sign(A)": of_amount(lambda x: (x > 0) - (x < 0)),
    "np.abs(A)": of_amount(abs),
    "np.sqrt(A)": of_amount(math.sqrt),
    "np.clip(A, 0.5, 3)": lambda v: min(max(amount(label_of(v)), 0.5), 3),
    "A.clip(0.5, 3)": of_amount(lambda x: min(max(x, 0.5), 3)),
    "A.between(0.1, 3)": lambda v: 0.1 <= getattr(v, "printed", amount(label_of(v))) <= 3,
    "np.digitize(A, [0.1, 3], right=True)": lambda v: sum(
        getattr(v, "printed", amount(label_of(v))) > limit for limit in (0.1, 3)
    ),
    "cut(A, c(-Inf, 0.1, 3, Inf), labels=FALSE)": lambda v: (
        1 + sum(getattr(v, "printed", amount(v)) > limit for limit in (0.1, 3))
    ),
    "cbind(A)": amount,
    "poly(A, 1, raw=TRUE)": amount,
    "scale(A, center=1, scale=2)": of_amount(lambda x: (x - 1) / 2),
    "standardize(A, center=False, rescale=False)": amount,
}
OF_ONE |= {
    f"{name}(A)": lambda value: Level(label_of(getattr(value, "printed", value)))
    for name in ("C", "factor", "as.factor", "ordered", "as.ordered", "interaction")
}
_MATHEMATICS = {name: getattr(math, name) for name in dir(math)} | {
    "abs": abs,
    "ceiling": math.ceil,
    "sign": lambda x: (x > 0) - (x < 0),
    "exp10": lambda x: 10.0**x,
    "qlogis": lambda p: math.log(p / (1 - p)),
    "plogis": lambda x: 1 / (1 + math.exp(-x)),
}
OF_ONE |= {
    f"{name}(A)": of_amount(_MATHEMATICS[name])
    for names in (
        "sqrt exp exp2 exp10 expm1 log log2 log10 log1p abs sign floor ceil ceiling trunc",
        "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh qlogis plogis",
    )
    for name in names.split()
}
