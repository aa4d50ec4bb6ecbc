"""The GLS model. What estimates a structure of the errors is imported on first use."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

from linmod.base.records import SavedModel
from linmod.base.specification import RowOptions, Specification
from linmod.design.data.frames import Frame
from linmod.design.formula.scope import caller_scope
from linmod.design.formula.terms import Formula
from linmod.design.records.expressions import Functions
from linmod.errors import OptionError
from linmod.estimators.gls.base import separate
from linmod.estimators.linear.least_squares import LinearModel
from linmod.estimators.linear.results import RegressionResults
from linmod.options import checked, choose, flag, whole_number
from linmod.records.typed import Json, read, write

if TYPE_CHECKING:
    from linmod.estimators.gls.specification import StructuredSpecification

_HELD = "The search held the structure of the errors at the largest model's estimate."


class GLS(LinearModel):
    """Generalized least squares: errors with covariance `σ² · sigma`, known or estimated.

    Parameters
    ----------
    sigma : structure, str, vector or matrix, optional
        The errors' covariance, up to a constant. A structure is `AR1`, `AR`, `Exchangeable`,
        `VarPower` or `VarByGroup`, or a product or a list of them; a list may hold known variances
        too. A vector, or a column's name, gives variances. A matrix has a row and a column for
        every row of the data, and loses those that are dropped. A Series or DataFrame is matched
        by index.
    weights : str, array or Series, optional
        Known inverse variances, as for `WLS`, which divide those of a structure.
    formula, data, subset, missing, freq_weights, eval_env, endog, exog, hasconst
        As for `OLS`.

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
        structures, known = separate(sigma)
        if weights is not None and known is not None:
            raise OptionError(
                "weights and a known sigma both give the variances. Put them together in one."
            )
        options = RowOptions(subset, missing, weights, freq_weights, known)
        if not structures:
            self._specify((formula, data), (endog, exog), options, eval_env)
            self._check_constant(hasconst)
            return
        from linmod.estimators.gls.specification import StructuredSpecification, frame_of
        from linmod.estimators.gls.variables import presence, read_parts

        frame = frame_of(endog if formula is None else formula, exog if data is None else data)
        parts = () if frame is None else read_parts(structures, frame, caller_scope(eval_env))
        options = replace(options, present=presence(parts))
        self._specify((formula, data), (endog, exog), options, eval_env)
        self._check_constant(hasconst)
        self._specification = StructuredSpecification.of(self._specification, parts)

    def _record(self) -> Json | None:
        from linmod.estimators.gls.record import StructureOptions
        from linmod.estimators.gls.specification import StructuredSpecification

        given = self._specification
        if not isinstance(given, StructuredSpecification):
            return None
        return write(StructureOptions.of(given))

    @classmethod
    def _from_record(cls, saved: SavedModel, functions: Functions) -> Self:
        from linmod.estimators.gls.record import StructureOptions

        plain = saved.design.specification(functions)
        if saved.options is None:
            return cls._from_specification(plain)
        return cls._from_specification(read(StructureOptions, saved.options).added_to(plain))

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
        method, cov_type, cov_kwds, use_t
            As for `OLS.fit`.

        Returns
        -------
        GLSResults
            With a structure or with `reml=True`. Otherwise, plain `RegressionResults`.
        """
        options: dict[str, Any] = {} if reml is None else {"is_reml": flag("reml", reml)}
        if maxiter is not None:
            options["maxiter"] = whole_number("maxiter", maxiter, 1)
        if df is not None:
            options["df"] = _checked_df(df, cov_type, use_t)
        if self._structured is None and maxiter is not None:
            raise OptionError("maxiter applies to a structure such as AR1, but sigma is known.")
        if self._structured is None and not reml:
            return super().fit(method, cov_type, cov_kwds, use_t)
        from linmod.estimators.gls.results import fit_structured
        from linmod.estimators.gls.specification import StructuredSpecification

        specification = self._structured or StructuredSpecification.of(self._specification, ())
        model = self._with(replace(specification, **options))
        return fit_structured(model, (method, cov_type, cov_kwds, use_t))

    @property
    def _structured(self) -> "StructuredSpecification | None":
        specification: Any = self._specification
        return specification if hasattr(specification, "parts") else None

    def _with(self, specification: Specification) -> Self:
        if self._structured is not None and not hasattr(specification, "parts"):
            specification = self._structured.carried_to(specification)
        return super()._with(specification)

    def _updated(self, change: str | None, data: Any) -> Self:
        if self._structured is None or data is None:
            return super()._updated(change, data)
        moved = self._with(self._structured.reading(Frame(data), caller_scope()))
        return super(GLS, moved)._updated(change, data)

    def _on_same_rows(self, formula: Formula, remark: str | None = None) -> Self:
        if remark is not None and self._specification.whitener.estimated:
            remark = f"{remark} {_HELD}"
        return super()._on_same_rows(formula, remark)

    def _with_known_errors(self) -> Self:
        is_known = self._structured is None or self._structured.is_estimated
        return self if is_known else self._with(self.fit()._specification)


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
