"""The value of the coefficients, or of a statistic, in each draw."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from linmod.base.inference import InferenceResults, estimate_of
from linmod.base.model import specification_of
from linmod.base.refit import Change
from linmod.base.results import Results, refit, sampling_of
from linmod.base.sampling import Sampling
from linmod.core.estimate import Estimate
from linmod.display.progress import Progress
from linmod.errors import (
    ConvergenceWarning,
    InferenceError,
    LinmodError,
    OptionError,
    holding_warnings,
    listing,
)
from linmod.linalg.threads import inner_products
from linmod.resampling.schemes import Pairs, Scheme
from linmod.resampling.squares import shortcut_for
from linmod.types import Floats, Mask

Statistic = Callable[[Any], Any]

# If this many draws fail before any succeeds, the rest are not tried.
_PATIENCE = 50
_MOST_DELETIONS = 500


class Replicates:
    """Least squares takes a shortcut, and all else is refitted. Both see the same draws."""

    def __init__(
        self, results: Results, sampling: Sampling, scheme: Scheme, statistic: Statistic | None
    ) -> None:
        self._results, self._sampling = results, sampling
        self._scheme, self._statistic = scheme, statistic
        if statistic is None:
            self.estimates = _coefficients(results)
        else:
            self.estimates = _as_series(statistic(results))
        if not np.isfinite(self.estimates).any():
            raise InferenceError("There is nothing to resample: every value of the fit is missing.")
        #: Why the first draw that failed did so.
        self.reason: str | None = None

    def of_random_draws(self, draws: int, seed: int) -> Floats:
        rng = np.random.default_rng(seed)
        return self._of_draws("Bootstrap", draws, lambda _, out: self._scheme.random(rng, out))

    def accelerations(self, seed: int) -> Floats:
        """BCa's, from a jackknife that leaves out each unit or, if they are many, sets of them."""
        if not isinstance(self._scheme, Pairs):
            return np.zeros(len(self.estimates))
        count = min(self._scheme.width, _MOST_DELETIONS)
        sets = np.random.default_rng(seed).permutation(self._scheme.width) % count
        values = self._of_draws("Jackknife", count, lambda k, out: np.copyto(out, sets != k))
        gaps = np.nan_to_num(pd.DataFrame(values).mean().to_numpy() - values)
        gaps /= np.maximum(np.abs(gaps).max(axis=0), np.finfo(float).tiny)
        return np.asarray((gaps**3).sum(axis=0) / (6 * np.maximum((gaps**2).sum(axis=0), 1) ** 1.5))

    def _of_draws(self, title: str, count: int, fill: Callable[[int, Floats], None]) -> Floats:
        """`fill` writes the random numbers of one draw."""
        scheme, fit = self._scheme, self._sampling.least_squares
        shortcut = shortcut_for(self._sampling, scheme) if self._statistic is None else None
        values = np.full((count, len(self.estimates)), np.nan)
        step = 1 if shortcut is None else min(shortcut.draws_at_once, count)
        buffer, has_succeeded = np.empty((step, scheme.width)), False
        with Progress(title, count, "draws") as progress:
            for start in range(0, count, step):
                numbers, found = buffer[: count - start], values[start : start + step]
                for place, out in enumerate(numbers, start):
                    fill(place, out)
                if shortcut is not None and fit is not None:
                    changes = inner_products(
                        shortcut.changes(numbers), fit.factorization.loadings.T
                    )
                    found[:] = self.estimates.to_numpy() + changes
                for place in np.flatnonzero(np.isnan(found).all(axis=1)).tolist():
                    found[place] = self._refitted(numbers[place])
                    progress.show(start + place)
                has_succeeded = has_succeeded or not np.isnan(found).all()
                if not has_succeeded and start + step >= min(_PATIENCE, count):
                    raise InferenceError(f"No draw could be used. In the first: {self.reason}")
                progress.show(start + len(numbers))
        return values

    def _refitted(self, numbers: Floats) -> Floats:
        draw, values = self._scheme.draw(numbers), np.full(len(self.estimates), np.nan)
        try:
            with holding_warnings() as held:
                drawn = refit(self._results, Change(draw=draw))
                reasons = [text for text, kind in held if kind is ConvergenceWarning]
                if not reasons:
                    values, reasons = self._measured(drawn)
        except _Mismatch:
            raise
        except LinmodError as error:
            reasons = [str(error)]
        self.reason = self.reason or next(iter(reasons), None)
        return values

    def _measured(self, drawn: Results) -> tuple[Floats, list[str]]:
        """The values in a draw, and the reason for any that are missing."""
        is_lost, reasons = None, []
        if (before := _estimate(self._results)) and (after := _estimate(drawn)):
            is_lost = _lost_coefficients(before, after)
        if is_lost is not None:
            names = listing(np.array(drawn.model.exog_names)[is_lost])
            reasons = [f"The rows drawn do not determine {names}, as when they lack a level."]
        if self._statistic is None:
            values = np.array(drawn.params, dtype=np.float64).ravel(order="F")
            if is_lost is not None:
                values[np.resize(is_lost, len(values))] = np.nan
        elif is_lost is not None:
            # The other coefficients may have changed their meaning, and a statistic cannot tell.
            values = np.full(len(self.estimates), np.nan)
        else:
            values = self._in_order(_as_series(self._statistic(drawn)))
        values = np.where(np.isfinite(values) & self.estimates.notna(), values, np.nan)
        if np.isnan(values[self.estimates.notna().to_numpy()]).any():
            reasons.append("A value is missing or infinite.")
        return values, reasons

    def _in_order(self, found: "pd.Series[float]") -> Floats:
        labels = self.estimates.index
        if not found.index.equals(labels):
            is_by_position = isinstance(labels, pd.RangeIndex)
            if is_by_position or not (found.index.is_unique and labels.is_unique):
                raise _Mismatch(
                    f"statistic gave {len(labels):,} values for the fit, and {len(found):,} that "
                    "do not match them for a draw. It must give the same quantities each time."
                )
            found = found.reindex(labels)
        return np.asarray(found, dtype=np.float64)


class _Mismatch(OptionError):
    """A fault of the statistic, and not of one draw."""


def _coefficients(results: Results) -> "pd.Series[float]":
    params = results.params
    if isinstance(params, pd.DataFrame):
        return results.tidy()["estimate"].rename(None)
    names = specification_of(results.model).column_labels
    return params if isinstance(params, pd.Series) else pd.Series(params, names)


def _estimate(results: Results) -> Estimate | None:
    """None for an estimator that gives every column a coefficient, as the lasso does."""
    if isinstance(results, InferenceResults):
        return estimate_of(results)
    return sampling_of(results).first


def _lost_coefficients(fit: Estimate, drawn: Estimate) -> Mask | None:
    """Those in a dependency that the fit did not have. Without its reference, every level is."""
    is_new = ~np.isin(drawn.aliasing.columns, fit.aliasing.columns)
    if not is_new.any():
        return None
    null = drawn.aliasing.user_null != 0
    # The least norm shares a coefficient among all the columns of every dependency.
    return np.asarray((null if drawn.aliasing.minimum_norm else null[:, is_new]).any(axis=1))


def _as_series(value: Any) -> "pd.Series[float]":
    found: pd.Series[float] | None
    try:
        if isinstance(value, pd.Series | Mapping):
            found = pd.Series(value).astype(np.float64)
        elif np.ndim(value) == 0 and not isinstance(value, str | None):
            found = pd.Series([float(value)], ["statistic"])
        else:
            found = pd.Series(np.asarray(value, dtype=np.float64)) if np.ndim(value) else None
    except (TypeError, ValueError):
        found = None
    if found is None or found.empty:
        raise _Mismatch(
            "statistic must give a number, or numbers in a list, a dict or a Series, not this "
            f"{type(value).__name__}. An example is statistic=lambda fit: fit.rsquared."
        )
    return found
