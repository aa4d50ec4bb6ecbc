"""What results share when they predict medians on the original scale."""

from abc import abstractmethod
from typing import Any

from linmod.base.inference import InferenceMethods
from linmod.base.prediction import PredictionResults
from linmod.errors import ArgumentError, OptionError
from linmod.estimators.transform.prediction import TransformedPrediction
from linmod.options import checked, choose
from linmod.partitions.partitions import is_partitioned
from linmod.types import Floats


class MedianResults(InferenceMethods):
    """Results whose errors are symmetric on a transformed scale."""

    @abstractmethod
    def _prediction(
        self, linear: PredictionResults, has_fitted_weights: bool
    ) -> TransformedPrediction:
        """Predictions on the original scale, from those of the linear predictor."""

    @property
    def _residuals(self) -> Floats:
        fitted = self._fitted
        self._specification.sample.check_unchanged()
        return self._specification.sample.response - fitted

    @checked
    def get_prediction(
        self, exog: Any = None, *, weights: Any = None, unseen: str = "raise"
    ) -> TransformedPrediction:
        """Medians and intervals on the original scale; see `.summary_frame()`.

        Parameters
        ----------
        exog, unseen
            As for `predict`.
        weights : number, str, array or Series, optional
            Inverse variances of the new observations, on the scale of the fitted ones. By
            default they come from the model's weights column, if the new data has it.
        """
        if is_partitioned(exog):
            raise ArgumentError(
                "Intervals on the original scale need the new rows in memory. Compute them "
                "first, or use predict(), which takes partitions."
            )
        linear = super().get_prediction(exog, weights=weights, unseen=unseen)
        linear = self._with_df_of_variances(linear, exog)
        return self._prediction(linear, exog is None and weights is None)

    def _with_df_of_variances(self, linear: Any, exog: Any) -> Any:
        """Only an estimated structure gives the variances of new rows their own df."""
        return linear

    @checked
    def predict(
        self, exog: Any = None, *, which: str = "median", weights: Any = None, unseen: str = "raise"
    ) -> Any:
        """The predicted median of the response, on its original scale, for each new row.

        Parameters
        ----------
        exog : frame or array, optional
            New rows; by default, the fitted ones.
        which : {"median", "mean"}
            The mean is Duan's smearing estimate.
        weights : optional
            For the mean, which depends on the variance; as for `get_prediction`.
        unseen : {"raise", "nan"}
            What to do with a level that the fit did not see.
        """
        if choose("which", which, ("median", "mean")) == "median":
            if weights is not None:
                raise OptionError('weights= does not affect a median. It goes with which="mean".')
            return super().predict(exog, unseen=unseen)
        if is_partitioned(exog):
            options: dict[str, Any] = {"which": which, "weights": weights, "unseen": unseen}
            return self._lazily(exog, lambda data: self.predict(data, **options), None)
        means = self.get_prediction(exog, weights=weights, unseen=unseen).predicted_mean
        if exog is None:
            return self._by_row(means)
        return self._specification.predictions(means, self._specification.new_frame(exog))
