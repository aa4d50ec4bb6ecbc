"""Fitted values and predictions of a mixed model, with or without the random effects."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from linmod.base.prediction import LazyPredictions, PredictionResults
from linmod.design.data.frames import Frame
from linmod.errors import OptionError
from linmod.estimators.mixed.effects import RandomEffectMethods
from linmod.estimators.mixed.estimation import grouped
from linmod.estimators.mixed.joint import JointEffects
from linmod.estimators.mixed.placement import (
    NewData,
    Placed,
    chosen_factors,
    fitted_rows,
    mean_estimates,
)
from linmod.inference.prediction import Means, predicted_means
from linmod.options import checked, choose
from linmod.partitions.partitions import is_partitioned
from linmod.types import Floats


class PredictionMethods(RandomEffectMethods):
    """The values for each row, fitted or new."""

    def _fitted_rows(self, choice: Any) -> list[Placed]:
        chosen = chosen_factors(self.model._factors, choice)
        return [fitted_rows(*pair, is_in) for pair, is_in in zip(self._pairs, chosen, strict=True)]

    @cached_property
    def _joint(self) -> JointEffects | None:
        if len(self._pairs) == 1:
            return None
        parts = [grouped(factor, state.basis) for factor, state in self._pairs]
        return JointEffects.of(self._fit, self._covariance.scale, parts, self._state.factors)

    @cached_property
    def _random_part(self) -> Floats:
        return np.asarray(sum(each.means for each in self._fitted_rows(True)))

    @property
    def _fitted(self) -> Floats:
        return self._fit.fitted + self._random_part

    @property
    def _residuals(self) -> Floats:
        return self._fit.residuals - self._random_part

    @property
    def wresid(self) -> Any:
        """The residuals, times the roots of any weights."""
        return self._by_row(self._fit.whitener.whiten_each(self._residuals))

    def _predicted(self, frame: Frame, unseen: str) -> Floats:
        return self._new_means(NewData(frame, unseen), True)

    def _new_means(self, new: NewData, choice: Any) -> Floats:
        means = super()._predicted(new.frame, new.unseen)
        chosen = chosen_factors(self.model._factors, choice)
        for (factor, state), is_included in zip(self._pairs, chosen, strict=True):
            if is_included and (codes := new.codes(factor)) is not None:
                means += new.place(factor, state, codes).means
        return means

    def _new_data(
        self, exog: Any, unseen: str, new_groups: str, groups: Any, exog_re: Any
    ) -> NewData | None:
        unseen = choose("unseen", unseen, ("raise", "nan"))
        new_groups = choose("new_groups", new_groups, ("warn", "zero", "nan", "raise"))
        names, terms = self.model._group_columns, self.model._factors[0].terms
        if groups is not None and (exog is None or not names):
            raise OptionError(
                "groups= goes with new data, for a model whose groups= gave values or columns."
            )
        if exog_re is not None and (exog is None or terms[0].specification.arrays is None):
            raise OptionError("exog_re= goes with new data, for a model that was given exog_re=.")
        if exog is None:
            return None
        given = None if groups is None else (names, groups)
        return NewData(self._specification.new_frame(exog), unseen, new_groups, given, exog_re)

    @checked
    def predict(
        self,
        exog: Any = None,
        *,
        random_effects: Any = True,
        new_groups: str = "warn",
        unseen: str = "raise",
        groups: Any = None,
        exog_re: Any = None,
    ) -> Any:
        """The predicted mean for each row of new data, or of the fitted data.

        Parameters
        ----------
        exog : frame or array, optional
            The columns that the formula's right side uses, or rows like those of X. A grouping
            factor whose column is absent is left out, with a warning.
        random_effects : bool, str or list of str
            False gives the mean over all groups. Names include only those grouping factors.
        new_groups : {"warn", "zero", "nan", "raise"}
            What to do with a group that the fit did not see. Its best predicted effects are zero,
            which "warn" and "zero" both use.
        unseen : {"raise", "nan"}
            What to do with a new level of any other factor.
        groups, exog_re : array, optional
            Those of the new rows, for a model that was given its own as arrays.

        Examples
        --------
        >>> import linmod
        >>> firms = linmod.datasets.load("grunfeld")
        >>> fit = linmod.MixedLM("invest ~ value + (1 | firm)", firms).fit()
        >>> new = {"value": [500], "firm": ["IBM"]}
        >>> [fit.predict(new, random_effects=each).round(1).item() for each in (True, False)]
        [68.0, 51.3]
        """
        if is_partitioned(exog):
            _refuse_arrays(groups, exog_re)
            options = {"random_effects": random_effects, "new_groups": new_groups, "unseen": unseen}
            return self._lazily(exog, partial(self.predict, **options), None)
        new = self._new_data(exog, unseen, new_groups, groups, exog_re)
        if new is None:
            random = sum(each.means for each in self._fitted_rows(random_effects))
            return self._by_row(self._fit.fitted + random)
        return self._specification.predictions(self._new_means(new, random_effects), new.frame)

    @checked
    def get_prediction(
        self,
        exog: Any = None,
        *,
        random_effects: Any = True,
        new_groups: str = "warn",
        weights: Any = None,
        unseen: str = "raise",
        groups: Any = None,
        exog_re: Any = None,
    ) -> Any:
        """Predictions with confidence and prediction intervals; see `.summary_frame()`.

        The interval for a mean allows for the error in the fixed and the predicted effects, and
        for the whole variance of a new group. That for an observation adds the residual variance,
        and the variance of each factor that is left out. Both take the variances as known, apart
        from using the df of the row's fixed part.

        Parameters
        ----------
        exog, random_effects, new_groups, unseen, groups, exog_re
            As for `predict`.
        weights
            As for `RegressionResults.get_prediction`.
        """
        if is_partitioned(exog):
            _refuse_arrays(groups, exog_re)
            options = {"random_effects": random_effects, "new_groups": new_groups, "unseen": unseen}
            options["weights"] = weights
            return LazyPredictions(
                lambda function, columns: self._lazily(
                    exog, lambda data: function(self.get_prediction(data, **options)), columns
                )
            )
        fit, new = self._fit, self._new_data(exog, unseen, new_groups, groups, exog_re)
        if new is None:
            placed = self._fitted_rows(random_effects)
            design, labels = fit.design, fit.sample.rows.labels
            fixed = Means(fit.fitted, np.ones(len(labels), dtype=bool))
            variances: Any = fit.whitener.variances
            if weights is not None:
                frame = Frame(pd.DataFrame(index=labels), "fitted data")
                variances = self._new_variances(frame, weights)
        else:
            chosen = chosen_factors(self.model._factors, random_effects)
            placed = [
                new.place(factor, state, new.codes(factor) if is_included else None)
                for (factor, state), is_included in zip(self._pairs, chosen, strict=True)
            ]
            rows = self._encode(new.frame, new.unseen)
            design, labels, fixed = rows.design, new.frame.labels, predicted_means(fit, rows)
            variances = self._new_variances(new.frame, weights)
        means = fixed.values + sum(each.means for each in placed)
        estimates = mean_estimates(
            fit, self._covariance, lambda: self._joint, placed, design, means
        )
        spread = sum(each.population_variances for each in placed if each.codes is None)
        return _Predictions(estimates, fixed.is_estimable, self.scale, variances, labels, spread)


def _refuse_arrays(groups: Any, exog_re: Any) -> None:
    if groups is not None or exog_re is not None:
        raise OptionError("groups= and exog_re= cannot be matched to new data in partitions.")


class _Predictions(PredictionResults):
    """Predictions whose new observations also vary by the factors that were left out."""

    def __init__(self, *arguments: Any) -> None:
        *usual, self._spread = arguments
        super().__init__(*usual)

    @property
    def se_obs(self) -> Floats:
        """The standard error in predicting one new observation at each row."""
        return np.asarray(np.hypot(super().se_obs, np.sqrt(self._spread)))
