"""Checks on the options of public calls."""

import functools
import inspect
from collections.abc import Callable, Collection, Sequence
from numbers import Real
from typing import ParamSpec, TypeVar

import numpy as np

from linmod.errors import ArgumentError, OptionError, did_you_mean, listing, show

P = ParamSpec("P")
T = TypeVar("T")

# What to use in place of options that people bring from R and statsmodels.
_REMEDIES = {
    "OLS(weights)": "For weights that are inverse variances, use WLS.",
    **dict.fromkeys(("OLS(sigma)", "WLS(sigma)"), "For a covariance of the errors, use GLS."),
    "fit(weights)": "Give weights to the model, as in WLS(formula, data, weights=...).",
    **dict.fromkeys(
        ("predict(newdata)", "get_prediction(newdata)"), "Pass the new data first, with no name."
    ),
    "predict(interval)": "For intervals, use get_prediction(new).summary_frame().",
    "level": "Give alpha, which is 0.05 for a level of 95%.",
    "drop_cols": "Remove the term from the formula, or fix a coefficient at zero with restrict().",
    "cov_p": "Tests follow the fit's covariance; choose it with get_robustcov_results().",
    "large_sample": "For a robust covariance, use compare_f_test().",
    "float_format": "Format the frame that tidy() gives.",
}


class Default(str):
    """A default that can be told from the same word given by the user, which may conflict."""

    @staticmethod
    def as_none(value: T) -> T | None:
        return None if isinstance(value, Default) else value


def checked(function: Callable[P, T]) -> Callable[P, T]:
    """Turn a call that does not fit the signature into an error that lists the options."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return function(*args, **kwargs)
        except TypeError as error:
            # A traceback that ends here means that the function was never entered.
            if error.__traceback__ is None or error.__traceback__.tb_next is not None:
                raise
            raise ArgumentError(_explain_call(function, args, kwargs, error)) from None

    return wrapper


def _explain_call(
    function: Callable[..., object],
    args: Sequence[object],
    given: Collection[str],
    error: TypeError,
) -> str:
    known = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]
    # The class that defines a method may be a private base of the one that the user knows.
    title = type(args[0]).__name__ if function.__name__ == "__init__" else function.__name__
    for name in given:
        if name not in known:
            offer = f"Its options are {', '.join(known)}." if known else "It takes none."
            remedy = _REMEDIES.get(name) or _REMEDIES.get(f"{title}({name})")
            hint = f" {remedy}" if remedy else did_you_mean(name, known)
            return f"{title}() has no option {name!r}.{hint} {offer}"
    return f"{error}.".replace(function.__qualname__, title)


def choose(option: str, value: object, choices: Collection[T]) -> T:
    """The one of `choices` that `value` names; text is matched in any case."""
    for choice in choices:
        if isinstance(value, str) and isinstance(choice, str):
            if value.casefold() == choice.casefold():
                return choice
        elif value is choice or (is_number(value) and value == choice):
            return choice
    hint = did_you_mean(str(value), [choice for choice in choices if isinstance(choice, str)])
    raise OptionError(
        f"{option}={show(value)} is not known.{hint} Choose from {listing(choices, most=30)}."
    )


def is_number(value: object) -> bool:
    """Whether a value is one real number; True and False do not count."""
    return isinstance(value, Real) and not isinstance(value, bool)


def flag(option: str, value: object) -> bool:
    """A value that must be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{option} must be True or False, not {show(value)}.")
    return bool(value)


def probability(option: str, value: float) -> float:
    """A value that must lie strictly between 0 and 1."""
    if not (is_number(value) and 0 < value < 1):
        example = " For 95% intervals use alpha=0.05." if option == "alpha" else ""
        raise OptionError(f"{option} must lie between 0 and 1, not {show(value)}.{example}")
    return float(value)


def positive(option: str, value: float) -> float:
    """A value that must be a finite number above zero."""
    if not (is_number(value) and 0 < value < np.inf):
        raise OptionError(f"{option} must be a positive number, not {show(value)}.")
    return float(value)


def whole_number(option: str, value: float, least: int, most: int | None = None) -> int:
    """A value that must be a whole number within bounds."""
    if not (
        is_number(value)
        and float(value).is_integer()
        and least <= value <= (value if most is None else most)
    ):
        bounds = f"of at least {least}" if most is None else f"from {least} to {most:,}"
        raise OptionError(f"{option} must be a whole number {bounds}, not {show(value)}.")
    return int(value)
