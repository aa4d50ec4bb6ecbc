"""What M-estimates and quantile fits share: Wald inference, without the sums of squares."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import pandas as pd

from linmod.base.inference import InferenceMethods
from linmod.base.prediction import PredictionResults
from linmod.design.data.frames import Frame
from linmod.display.document import Cells, Document, Facts
from linmod.display.frame import Table
from linmod.errors import InferenceError, OptionError, RankWarning, warn
from linmod.estimators.robust.comparison import wald_table
from linmod.inference import anova
from linmod.inference.covariance import Covariance
from linmod.inference.estimates import coefficient_table
from linmod.options import checked
from linmod.report.notes import alias_notes, unit_notes
from linmod.report.summary import Summary, describe_observations, overall_test
from linmod.types import Floats


class FittedValueResults(PredictionResults):
    """Predictions with confidence intervals. None is given for a new observation."""

    _COLUMNS = PredictionResults._COLUMNS[:4]

    @property
    def se_obs(self) -> Floats:
        """Not defined, since the model does not say how the errors are distributed."""
        raise InferenceError(
            "This model does not say how the errors are distributed, so it has no interval for a "
            "new observation. For one, predict from QuantReg at q=0.025 and q=0.975."
        )

    @checked
    def summary_frame(self, alpha: float = 0.05, *, adjust: str | None = None) -> pd.DataFrame:
        """The prediction, its standard error and its confidence limits."""
        columns = {"mean": self.predicted_mean, "mean_se": self.se_mean}
        columns["mean_ci_lower"], columns["mean_ci_upper"] = self._limits(False, alpha, adjust)
        return pd.DataFrame(columns, index=self.row_labels, copy=False)


class RobustResults(InferenceMethods):
    """The base of `RLMResults` and `QuantRegResults`."""

    _PREDICTIONS = FittedValueResults

    @property
    @abstractmethod
    def _setting(self) -> tuple[str, str]:
        """The line of the summary that says which loss was minimized."""

    @property
    @abstractmethod
    def _fit_options(self) -> dict[str, Any]:
        """The arguments of `fit` that define the estimates and their covariance."""

    @checked
    def update(self, formula: str | None = None, data: Any = None) -> Self:
        """Fit a changed model, or other data, with the same loss, scale and covariance.

        The arguments are as for `RegressionResults.update`. The iteration has its default start
        and limits.

        Examples
        --------
        >>> import linmod
        >>> small = linmod.RLM("wage ~ education", linmod.datasets.load("wages")).fit()
        >>> linmod.anova_lm(small, small.update(". ~ . + occupation"))["df_diff"].tolist()
        [0.0, 5.0]
        """
        model: Any = self.model._updated(formula, data)
        results: Self = model.fit(**self._fit_options, use_t=self.use_t)
        return results

    def _covariance_for_test(self, use_t: bool | None, scale: float | None) -> Covariance:
        if scale is not None:
            raise OptionError("scale= applies to least squares, not to this fit. Leave it out.")
        return super()._covariance_for_test(use_t, None)

    def _new_variances(self, frame: Frame, weights: Any) -> None:
        return None

    @checked
    def get_prediction(
        self, exog: Any = None, *, weights: Any = None, unseen: str = "raise"
    ) -> Any:
        """Predictions with confidence intervals; see `.summary_frame()`.

        Parameters
        ----------
        exog, unseen
            As for `predict`.
        weights : None
            Refused, since there are no intervals for new observations.
        """
        if weights is not None:
            raise OptionError(
                "weights= serves intervals for new observations, which this model does not give. "
                "Leave it out."
            )
        return super().get_prediction(exog, unseen=unseen)

    @checked
    def anova(self, typ: int | str = 2) -> Table:
        """Wald tests of whole terms, in the columns df, F and PR(>F).

        Parameters
        ----------
        typ : {2, 3, "partial", "overall", 1, "sequential"}
            The hypotheses, as in `RegressionResults.anova`.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.RLM("wage ~ education + occupation", linmod.datasets.load("wages")).fit()
        >>> fit.anova()["df"].to_dict()
        {'education': 1.0, 'occupation': 5.0, 'Residual': 527.0}
        """
        table = anova.anova(self._fit, self._covariance, typ, False)
        # A term can itself be called Total, but the line of that name comes last.
        has_total = table.index[-1] == "Total"
        tests = table.drop(columns=["sum_sq", "mean_sq"]).iloc[: len(table) - has_total]
        return Table(
            tests,
            title=table.attrs["title"].replace("Analysis of variance of", "Wald tests for", 1),
        )

    _COMPARISONS = ("F",)

    def _compared(self, fits: Sequence[Any]) -> pd.DataFrame:
        """What `anova_lm` gives when such a fit is among several."""
        for other in fits:
            if type(other) is not type(self):
                raise InferenceError(
                    f"{type(self).__name__} cannot be compared with {type(other).__name__}. Fit "
                    "each model with the same estimator, as update() does."
                )
            if other._setting != self._setting:
                raise InferenceError(
                    f"The fits differ in their {self._setting[0].lower()}: {self._setting[1]} and "
                    f"{other._setting[1]}. anova_lm() tests terms, so give each fit the same."
                )
        return wald_table([(each._fit, each._covariance) for each in fits])

    def _summary(
        self,
        labels: tuple[str | None, Sequence[str] | None, str | None],
        alpha: float,
        quality: list[tuple[str, str]],
        notes: list[str],
    ) -> Summary:
        fit, specification = self._fit, self._specification
        title, names, facts = self._labels(*labels)
        facts += [
            ("Observations", describe_observations(fit.sample.rows, fit.whitener)),
            *specification.describe_weighting(),
            self._setting,
            ("Covariance", self._covariance.description),
        ]
        table = coefficient_table(names, self._estimates, alpha)
        if fit.df_model:
            quality = [*quality, overall_test(fit, anova.model_test(fit, self._covariance))]
        notes = [*notes, *filter(None, [specification.remark]), *alias_notes(fit, names)]
        notes += unit_notes(fit.sample)
        parts: list[Cells | Facts] = [Facts(facts), table, Facts(quality)]
        return Summary(Document(title, parts if names else parts[::2], notes))

    def _warn_of_aliasing(self) -> None:
        if notes := alias_notes(self._fit, self._fit.layout.names, most=3):
            warn(" ".join(notes), RankWarning)
