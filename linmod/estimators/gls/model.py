"""The GLS model. The search for a structure of the errors is imported on first use."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

from linmod.base.model import Model, first_arguments, model_of, with_specification
from linmod.base.records import SavedModel
from linmod.base.refit import Change
from linmod.base.specification import RowOptions
from linmod.design.arrays import array_model
from linmod.design.data.frames import Frame
from linmod.design.formula.scope import caller_scope
from linmod.design.model_specs import formula_text
from linmod.design.records.expressions import Functions
from linmod.errors import OptionError
from linmod.estimators.gls.family import Part, presence
from linmod.estimators.gls.specification import StructuredSpecification, StructureOptions
from linmod.estimators.gls.structures import separate
from linmod.estimators.linear.models import LinearModel
from linmod.estimators.linear.results import RegressionResults
from linmod.options import checked, choose, flag, whole_number
from linmod.records.typed import Json, read, write


class GLS(LinearModel):
    """Generalized least squares, for errors that are correlated or have unequal variances.

    The model is `y = Xβ + ε`, and the errors ε have the covariance matrix `σ² S`. The option
    `sigma` gives S, or a structure from which S is estimated. The coefficients are
    `(X' S⁻¹ X)⁻¹ X' S⁻¹ y`.

    Parameters
    ----------
    formula, data, subset, missing, freq_weights, eval_env, endog, exog, hasconst
        As for `OLS`.
    sigma : structure, str, vector or matrix, optional
        The errors' covariance, up to a constant. A structure is `AR1`, `AR`, `Exchangeable`,
        `VarPower` or `VarByGroup`, or a product or a list of them; a list may hold known variances
        too. A vector, or a column's name, gives variances. A matrix has a row and a column for
        every row of the data, and loses those that are dropped. A Series or DataFrame is matched
        by index.
    weights : str, array or Series, optional
        Known inverse variances, as for `WLS`, which divide those of a structure.

    See Also
    --------
    WLS : For known, unequal variances alone.
    MixedLM : Models correlation within groups by random effects.

    Examples
    --------
    >>> import linmod, numpy, scipy.linalg
    >>> economy = linmod.datasets.load("longley")
    >>> sigma = scipy.linalg.toeplitz(0.5 ** numpy.arange(16))
    >>> linmod.GLS("employed ~ gnp", economy, sigma=sigma).fit().nobs
    16
    >>> fit = linmod.GLS("employed ~ gnp", economy, sigma=linmod.AR1(time="year")).fit()
    >>> round(fit.sigma.rho, 3)
    0.323
    """

    @checked
    def __init__(
        self,
        formula: Any = None,
        data: Any = None,
        sigma: Any = None,
        *,
        weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        freq_weights: Any = None,
        eval_env: Mapping[str, Any] | int | None = None,
        endog: Any = None,
        exog: Any = None,
        hasconst: bool | None = None,
    ) -> None:
        formula, data = first_arguments(formula, data, endog, exog)
        structures, known = separate(sigma)
        options, parts = RowOptions(subset, missing, weights, freq_weights, known), []
        # Arguments that are not a model's are left for `_specify` to refuse.
        if structures and not (formula is None or data is None or isinstance(data, str)):
            is_text = isinstance(formula_text(formula), str)
            frame = Frame(data) if is_text else array_model(formula, data)[1]
            scope = caller_scope(eval_env)
            parts = [Part.read(structure, frame, scope) for structure in structures]
        self._specify(formula, data, replace(options, present=presence(parts)), eval_env)
        self._check_constant(hasconst)
        if structures:
            self._specification = StructuredSpecification.of(self._specification, tuple(parts))

    def _record(self) -> Json | None:
        given = self._specification
        if not isinstance(given, StructuredSpecification):
            return None
        return write(StructureOptions.of(given))

    @classmethod
    def _from_record(cls, saved: SavedModel, functions: Functions) -> Self:
        plain = saved.design.specification(functions)
        if saved.options is None:
            return model_of(cls, plain)
        return model_of(cls, read(StructureOptions, saved.options).added_to(plain))

    @checked
    def fit(
        self,
        method: str = "auto",
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        *,
        reml: bool | None = None,
        maxiter: int | None = None,
        df: str | None = None,
    ) -> RegressionResults:
        """Estimate any structure of the errors, and fit the model by least squares under it.

        Parameters
        ----------
        method, cov_type, cov_kwds, use_t
            As for `OLS.fit`.
        reml : bool, optional
            Whether to use the restricted likelihood, or the full one. By default it is used if
            there is a parameter of the structure to estimate. The results' `.model` remembers
            this choice, `maxiter` and `df`.
        maxiter : int, optional
            The most iterations of the search for those parameters; by default 200.
        df : {"residual", "satterthwaite"}, optional
            The degrees of freedom of tests and intervals. "residual" treats the estimated
            structure as known. "satterthwaite" allows for its error, so each test has its own df.
            That is the default if a `VarByGroup` has ratios to estimate.

        Returns
        -------
        GLSResults
            If `sigma` is a structure, or with `reml=True`. Otherwise the results are plain
            `RegressionResults`.
        """
        options: dict[str, Any] = {} if reml is None else {"is_reml": flag("reml", reml)}
        if maxiter is not None:
            options["maxiter"] = whole_number("maxiter", maxiter, 1)
        if df is not None:
            options["df"] = _checked_df(df, cov_type, use_t)
        given = self._specification
        if not isinstance(given, StructuredSpecification):
            if maxiter is not None:
                raise OptionError("maxiter applies to a structure such as AR1, but sigma is known.")
            if not reml:
                return super().fit(method, cov_type, cov_kwds, use_t)
            given = StructuredSpecification.of(given, ())
        from linmod.estimators.gls.results import fit_structured

        model = with_specification(self, replace(given, **options))
        return fit_structured(
            model, method=method, cov_type=cov_type, cov_kwds=cov_kwds, use_t=use_t
        )

    def _restated(self, change: Change) -> Model:
        if isinstance(self._specification, StructuredSpecification):
            return with_specification(self, self._specification.restated(change))
        return super()._restated(change)


def _checked_df(df: str, cov_type: str, use_t: bool | None) -> str:
    df = choose("df", df, ("residual", "satterthwaite"))
    if use_t is not None and not flag("use_t", use_t):
        raise OptionError("use_t=False gives z tests, which have no df. Leave out one of the two.")
    if cov_type != "nonrobust":
        raise OptionError(
            f"df= applies to classical errors, and cov_type={cov_type!r} sets its own df. Leave "
            "out one of the two."
        )
    return df


gls = GLS.from_formula
