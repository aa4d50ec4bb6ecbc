"""What a fit predicts, and how quantities go back to the original scale of the response.

Averages are taken on the scale of the fit and then turned back, as R's emmeans does. After a
logarithm, a difference turns into a ratio.
"""

from dataclasses import dataclass, replace

import numpy as np

from linmod.design.formula.inversion import Inverse
from linmod.effects.quantities import Quantities
from linmod.errors import InferenceWarning, OptionError, listing, warn
from linmod.types import Floats

RATIO_NOTE = "Each ratio is tested against 1, on the log scale."


@dataclass(frozen=True, kw_only=True)
class Response:
    """The scale of a fit's linear predictor."""

    name: str
    #: None if the response is not transformed, or not in a way that can be undone.
    inverse: Inverse | None
    #: The quantile that is predicted; None for the mean.
    quantile: float | None = None
    has_random_effects: bool = False

    @property
    def subject(self) -> str:
        return self.name if self.quantile is None else _quantile_of(self.quantile, self.name)

    def undoing(self) -> Inverse:
        if self.inverse is None:
            raise OptionError(
                f"back_transform=True does not apply: {self.name} has no transformation that can "
                "be undone. It undoes logs, roots, logits, scale() and arithmetic with numbers, on "
                "the left of the formula."
            )
        return self.inverse

    def centre_note(self, centre: float) -> str:
        """Whether a value that is turned back is a mean or a median."""
        inverse = self.undoing()
        start = f"Averaged as {self.name}, and then turned back"
        if self.quantile is not None:
            falls = inverse.slope(np.array([centre]))[0] < 0
            quantile = 1 - self.quantile if falls else self.quantile
            return f"{start}. This describes {_quantile_of(quantile, inverse.name)}, not the mean."
        if inverse.is_linear:
            return f"{start}. This describes the mean of {inverse.name}."
        if inverse.rate:
            return (
                f"{start}. This describes the geometric mean of {inverse.name}, not the mean. If "
                "the errors are symmetric, it is also the median."
            )
        return (
            f"{start}. This describes the median of {inverse.name} if the errors are symmetric, "
            "not the mean."
        )


def _quantile_of(quantile: float, name: str) -> str:
    return f"the median of {name}" if quantile == 0.5 else f"the {quantile:.12g} quantile of {name}"


def as_ratios(columns: dict[str, Floats], rate: float) -> dict[str, Floats]:
    """The columns of some differences of logarithms. Their tests stay as they are."""
    with np.errstate(over="ignore"):
        ratios, *limits = (np.exp(rate * columns[name]) for name in ("estimate", "lower", "upper"))
    lower, upper = limits if rate > 0 else limits[::-1]
    errors = abs(rate) * ratios * columns["std_error"]
    return columns | {"estimate": ratios, "std_error": errors, "lower": lower, "upper": upper}


def means_turned_back(means: Quantities, response: Response) -> Quantities:
    inverse, linear = response.undoing(), means.columns()
    values, slopes = _undone(means, inverse)
    ends = [inverse.function(linear[name]) for name in ("lower", "upper")]
    lower, upper = np.where(slopes > 0, ends, ends[::-1])
    # A reciprocal leaves the interval open on the side where its limit is past zero.
    lower, upper = np.where(lower > values, -np.inf, lower), np.where(upper < values, np.inf, upper)
    errors = np.abs(slopes) * linear["std_error"]
    shown = {"estimate": values, "std_error": errors, "lower": lower, "upper": upper}
    shown = {name: np.where(np.isnan(values), np.nan, column) for name, column in shown.items()}
    found = replace(_noted(means, response, means), shown=shown)
    if inverse.rate:
        return replace(found, rate=inverse.rate)
    return replace(found, rows=slopes[:, None] * means.rows, values=values)


def changes_turned_back(
    changes: Quantities, bases: Floats, response: Response, *, are_slopes: bool
) -> Quantities:
    """`bases` has the row of the average prediction that each change starts from."""
    inverse, before = response.undoing(), replace(changes, rows=bases)
    if inverse.rate:
        shown = as_ratios(changes.columns(), inverse.rate)
        found = _noted(changes, response, None)
        return replace(found, rate=inverse.rate, shown=shown, notes=[*found.notes, RATIO_NOTE])
    found = _noted(changes, response, None if inverse.is_linear else before)
    if inverse.is_linear:
        slope = inverse.slope(np.zeros(1))[0]
        return replace(found, rows=slope * changes.rows, values=slope * changes.own.values)
    start, slopes = _undone(before, inverse)
    if are_slopes:
        bends = _curvature(inverse, before.own.values, before.own.standard_errors)
        rows = slopes[:, None] * changes.rows + (bends * changes.own.values)[:, None] * bases
        return replace(found, rows=rows, values=slopes * changes.own.values)
    end, end_slopes = _undone(replace(changes, rows=bases + changes.rows), inverse)
    rows = end_slopes[:, None] * changes.rows + (end_slopes - slopes)[:, None] * bases
    return replace(found, rows=rows, values=end - start)


def _noted(quantities: Quantities, response: Response, means: Quantities | None) -> Quantities:
    values = np.zeros(0) if means is None else means.own.values
    centre = float(next(iter(values[~np.isnan(values)]), 1.0))
    notes = [*quantities.notes, response.centre_note(centre)]
    return replace(quantities, notes=notes, estimable=quantities.is_known)


def _undone(means: Quantities, inverse: Inverse) -> tuple[Floats, Floats]:
    """The means on the original scale, and the slope of the inverse at each."""
    linear = means.own.values
    values, slopes = inverse.function(linear), inverse.slope(linear)
    is_inside = np.isfinite(values) & np.isfinite(slopes) & (slopes != 0)
    if (is_outside := ~is_inside & ~np.isnan(linear)).any():
        warn(
            f"No value of {inverse.name} is transformed to {listing(linear[is_outside], 3)}, so "
            "the result is NaN there. The model does not suit those values of the predictors.",
            InferenceWarning,
        )
    return np.where(is_inside, values, np.nan), np.where(is_inside, slopes, np.nan)


def _curvature(inverse: Inverse, at: Floats, errors: Floats) -> Floats:
    """The second derivative, by a five-point rule. It enters only the errors of slopes."""
    step = np.fmax(errors / 256, 1e-9 * np.abs(at))
    near, far = (inverse.slope(at + k * step) - inverse.slope(at - k * step) for k in (1, 2))
    return np.asarray((8 * near - far) / (12 * step))
