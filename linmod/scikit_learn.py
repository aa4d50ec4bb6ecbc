"""linmod's estimators in scikit-learn's pipelines and searches. Only this module imports it."""

import inspect
from typing import Any, Self

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd

from linmod.base.model import Model, specification_of
from linmod.design.data.frames import Frame
from linmod.design.formula.inversion import ResponseScale
from linmod.errors import (
    ArgumentError,
    DataError,
    DataWarning,
    DependencyError,
    FormulaError,
    OptionError,
    did_you_mean,
    listing,
    show,
    warn,
)
from linmod.estimators.linear.models import OLS, WLS
from linmod.options import choose
from linmod.types import Floats

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import validation
    from sklearn.utils.validation import validate_data

    _BASES: Any = RegressorMixin, BaseEstimator
except ImportError:
    # The name must exist even so, for `from linmod import *` and for `help`.
    _BASES = ()


class FormulaRegressor(*_BASES):  # type: ignore[misc]
    """A formula and an estimator of linmod's, as a regressor for scikit-learn.

    It works in `Pipeline`, `cross_val_score` and `GridSearchCV`. Knots, scales and the levels of
    factors are learnt by each call of `fit`, and so from the training rows alone.

    Parameters
    ----------
    formula : str
        Such as "y ~ x + a", or "x + a". The name on the left stands for the `y` that is given to
        `fit`. If it is transformed, as in "log(y) ~ x", then `predict` undoes the transformation.
    estimator : class
        Such as `linmod.OLS`, `linmod.Ridge` or `linmod.RLM`.
    **options
        Options of the estimator or of its `fit`, such as `alpha=0.1`. A search can set any of
        them by name. `missing` is "raise" by default. The formula finds your own functions and
        constants only in `eval_env`, a dict. With `unseen="nan"`, a level that the fit did not
        see is predicted as NaN.

    See Also
    --------
    cross_validate : Much quicker for least squares, but it learns knots from all the rows.

    Attributes
    ----------
    results_ : results
        The estimator's own, with `summary()`, `params` and `save()`.
    n_features_in_, feature_names_in_ : int, array
        The number and names of the columns of X.

    Examples
    --------
    >>> import linmod
    >>> from sklearn.model_selection import GridSearchCV
    >>> wages = linmod.datasets.load("wages")
    >>> ridge = linmod.FormulaRegressor("wage ~ education + gender", linmod.Ridge)
    >>> GridSearchCV(ridge, {"alpha": [0.01, 10]}).fit(wages, wages.wage).best_params_
    {'alpha': 0.01}
    """

    def __init__(self, formula: str, estimator: type[Model] = OLS, **options: Any) -> None:
        if not _BASES:
            raise DependencyError(
                "FormulaRegressor needs scikit-learn 1.6 or later. Install it with: "
                "pip install --upgrade scikit-learn"
            )
        self.formula, self.estimator, self._options = formula, estimator, options

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The regressor's settings, as scikit-learn asks for them.

        Parameters
        ----------
        deep : bool
            Part of scikit-learn's interface. It makes no difference here.

        Returns
        -------
        dict
            The formula, the estimator, and each option that has been given.
        """
        return {"formula": self.formula, "estimator": self.estimator, **self._options}

    def set_params(self, **params: Any) -> Self:
        """Change the formula, the estimator or any option.

        Parameters
        ----------
        **params
            The new values, by name. The next `fit` checks them.

        Returns
        -------
        FormulaRegressor
            This regressor, changed in place.
        """
        options = self.get_params() | params
        self.formula, self.estimator = options.pop("formula"), options.pop("estimator")
        self._options = options
        return self

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model, and keep its results as `results_`.

        Parameters
        ----------
        X : frame or array
            The predictors. Columns without names are called x0, x1 and so on. A column with the
            name of the response is ignored.
        y : array
            The response, before any transformation in the formula. It is matched by position.
        sample_weight : array, optional
            The estimator's `weights`, matched by position. With them, `OLS` becomes `WLS`.

        Returns
        -------
        FormulaRegressor
            This regressor, now fitted.
        """
        if not isinstance(self.formula, str):
            raise ArgumentError(f"formula must be text such as 'y ~ x', not {show(self.formula)}.")
        estimator, model_options, fit_options = self._arguments(sample_weight)
        scale = ResponseScale.of(self.formula, _names(X))
        if y is None:
            raise DataError("FormulaRegressor requires y to be passed, but the target y is None.")
        response = _numbers(y, "y", allows_missing=model_options["missing"] == "drop")
        validation.check_consistent_length(X, response)
        _warn_if_transformed_twice(scale, X, response)
        frame = self._frame(X, scale.name, reset=True)
        column = nw.new_series(scale.name, response, backend=nw.get_native_namespace(frame))
        data = frame.with_columns(column).to_native()
        model = estimator(scale.formula, data, **model_options)
        if scale.name in specification_of(model).sample.encoder.predictor_columns:
            raise FormulaError(
                f"{show(scale.name)} stands for the response, so it cannot be a predictor too. If "
                "X has another column of that name, call the response something else."
            )
        self.results_, self._scale = model.fit(**fit_options), scale
        return self

    def predict(self, X: Any) -> Floats:
        """Predict the response for new rows.

        Parameters
        ----------
        X : frame or array
            The predictors, with the columns that were given to `fit`.

        Returns
        -------
        ndarray
            A prediction for each row, on the scale of the y that was given to `fit`.
        """
        validation.check_is_fitted(self)
        frame = Frame(self._frame(X, self._scale.name, reset=False).to_native(), "X")
        unseen = self._options.get("unseen", "raise")
        values = np.array(self.results_.predict(frame, unseen=unseen), dtype=np.float64)
        if np.isnan(values).any() and self._options.get("missing") != "drop":
            used = specification_of(self.results_.model).sample.encoder.predictor_columns
            if lacking := [name for name in used if frame.column(name).isna().any()]:
                raise DataError(
                    f"X has missing values in {listing(lacking)}. Fill them in, or set "
                    'missing="drop" to predict NaN for those rows.'
                )
        return self._scale.undo(values)

    def _arguments(self, sample_weight: Any) -> tuple[Any, dict[str, Any], dict[str, Any]]:
        """The estimator, the options of its constructor, and those of its `fit`."""
        estimator: Any = self.estimator
        if Model not in getattr(estimator, "__mro__", ()):
            raise ArgumentError(
                "estimator must be one of linmod's classes, as in estimator=linmod.Ridge, not "
                f"{show(estimator)}."
            )
        if estimator is OLS and (sample_weight is not None or "weights" in self._options):
            estimator = WLS
        of_fit = _option_names(estimator.fit)
        fit_options = {name: each for name, each in self._options.items() if name in of_fit}
        # The caller's variables would be those of scikit-learn's own code. And nobody reads the
        # summary of each fold, where dropped rows are counted.
        options = {"eval_env": {}, "missing": "raise"}
        options |= {name: each for name, each in self._options.items() if name not in of_fit}
        choose("unseen", options.pop("unseen", "raise"), ("raise", "nan"))
        # A constructor may pass options on to that of its base.
        bases = (base for base in estimator.__mro__ if issubclass(base, Model))
        known = sorted({*of_fit, *(name for b in bases for name in _option_names(b.__init__))})
        if name := min(self._options.keys() - {*known, "unseen"}, default=None):
            raise ArgumentError(
                f"{estimator.__name__} has no option {name!r}.{did_you_mean(name, known)} Its "
                f"options, with those of its fit(), are {', '.join(known)}."
            )
        if sample_weight is not None:
            if options.get("weights") is not None:
                raise OptionError("sample_weight and weights= are both given. Leave one out.")
            options["weights"] = _numbers(sample_weight, "sample_weight", allows_missing=False)
        return estimator, options, fit_options

    def _frame(self, X: Any, response: str, reset: bool) -> Any:
        """X with names for its columns, and without any that the response's name would hide."""
        if names := _names(X):
            frame = nw.from_native(X, eager_only=True).drop([response] * (response in names))
            validate_data(self, frame.to_native(), reset=reset, skip_check_array=True)
            return frame
        finite = "allow-nan" if self._options.get("missing") == "drop" else True
        if isinstance(X, pd.DataFrame):
            validate_data(self, X, reset=reset, skip_check_array=True)
        else:
            X = pd.DataFrame(validate_data(self, X, reset=reset, ensure_all_finite=finite))
        known = getattr(self, "feature_names_in_", [f"x{k}" for k in range(X.shape[1])])
        return nw.from_native(X.set_axis(known, axis=1), eager_only=True)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self._options.get("missing") == "drop"
        return tags


def _option_names(method: Any) -> list[str]:
    parameters = inspect.signature(method).parameters.values()
    return [each.name for each in parameters if each.default is not each.empty]


def _names(X: Any) -> list[str]:
    """The names of a frame's columns, unless they are numbers."""
    # One kind of sparse matrix is a subclass of dict, and gets another message later.
    if type(X) is dict:
        raise DataError("scikit-learn cannot split the rows of a dict. Pass pandas.DataFrame(X).")
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    names = frame.columns if isinstance(frame, nw.DataFrame) else []
    return names if all(isinstance(name, str) for name in names) else []


def _numbers(values: Any, name: str, allows_missing: bool) -> Floats:
    finite = "allow-nan" if allows_missing else True
    try:
        array = validation.check_array(
            values, dtype=np.float64, ensure_2d=False, ensure_all_finite=finite, input_name=name
        )
    except ValueError as error:
        raise DataError(f"{name} must hold a finite number for each row: {error}") from None
    return np.array(validation.column_or_1d(array, warn=name == "y"))


def _warn_if_transformed_twice(scale: ResponseScale, X: Any, response: Floats) -> None:
    if not (scale.steps and scale.name in _names(X)):
        return
    column = nw.from_native(X, eager_only=True)[scale.name]
    if column.dtype.is_numeric():
        undone, given = scale.undo(response), np.asarray(column.to_numpy(), dtype=np.float64)
        if np.allclose(undone, given, atol=0, equal_nan=True):
            warn(
                f"y is transformed already, and the formula transforms it again. Pass the column "
                f"{show(scale.name)} itself as y.",
                DataWarning,
            )
