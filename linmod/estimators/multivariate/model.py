"""The model of several responses on the same terms."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from linmod.base.model import Model, model_of
from linmod.base.records import SavedModel
from linmod.base.refit import Change
from linmod.base.specification import RowOptions, specify_parsed, specify_partitioned
from linmod.design.data.frames import Frame
from linmod.design.formula.scope import caller_scope
from linmod.design.formula.terms import update_formula
from linmod.design.records.expressions import Functions
from linmod.design.records.privacy import public_encoder
from linmod.design.records.sample import EncodingRecord
from linmod.design.sample import formula_for
from linmod.errors import ArgumentError, InferenceWarning, RankWarning, warn
from linmod.estimators.multivariate.responses import bound, unbound
from linmod.estimators.multivariate.results import MultivariateResults, degeneracy_notes
from linmod.estimators.multivariate.solver import solve_together
from linmod.options import checked
from linmod.partitions.sources import is_partitioned, open_partitions
from linmod.records.typed import Json, read, write
from linmod.report.summary import alias_notes
from linmod.types import Floats


@dataclass(frozen=True)
class _Responses:
    """How each response after the first is computed."""

    other_responses: tuple[EncodingRecord, ...]


class MultivariateOLS(Model):
    """Least squares for several responses on the same terms, with multivariate tests.

    The model is `Y = XB + E`, where Y has a column for each response. The rows of E are
    independent, and the errors within a row may be correlated. X is factored once, however many
    responses there are.

    Parameters
    ----------
    formula : str
        With the responses in `cbind`, as in `"cbind(y1, log(y2)) ~ x + g"`.
    data : DataFrame or dict, or data in partitions
        The columns that the formula names.
    weights : str or array-like, optional
        The inverse variance of each row, for all its responses.
    subset : str or array-like, optional
        The rows to use.
    missing : {"drop", "raise"}
        A row that lacks any response is dropped for all of them, and counted in the summary.
    freq_weights : str or array-like, optional
        How many observations each row stands for.
    eval_env : dict or int, optional
        Where the formula finds names that are not columns.

    See Also
    --------
    OLS : One response.

    Examples
    --------
    >>> import linmod
    >>> penguins = linmod.datasets.load("penguins")
    >>> fit = linmod.MultivariateOLS("cbind(bill_length_mm, bill_depth_mm) ~ sex", penguins).fit()
    >>> fit.params.round(2)
                 bill_length_mm  bill_depth_mm
    Intercept             42.10          16.43
    sex[T.male]            3.76           1.47
    """

    _takes_partitions = True

    @checked
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        freq_weights: Any = None,
        eval_env: Mapping[str, Any] | int | None = None,
    ) -> None:
        if not isinstance(formula, str):
            raise ArgumentError(
                "MultivariateOLS takes a formula and then its data, as in "
                "MultivariateOLS('cbind(y1, y2) ~ x', df)."
            )
        options, scope = RowOptions(subset, missing, weights, freq_weights), caller_scope(eval_env)
        if is_partitioned(data):
            partitions = open_partitions(data)
            parsed = unbound(formula_for(formula, Frame(partitions.header())))
            self._specification = specify_partitioned(parsed, formula, partitions, options, scope)
        else:
            frame = Frame(data)
            parsed = unbound(formula_for(formula, frame))
            self._specification = specify_parsed(parsed, formula, frame, options, scope)

    @checked
    def fit(self) -> MultivariateResults:
        """Fit every response by least squares.

        Returns
        -------
        MultivariateResults
        """
        fit = solve_together(self._specification)
        aliasing = alias_notes(fit.first, fit.first.layout.names, most=3)
        if notes := [*degeneracy_notes(fit), *aliasing]:
            warn(" ".join(notes), RankWarning if aliasing else InferenceWarning)
        return MultivariateResults(self, fit)

    def _restated(self, change: Change) -> Model:
        if isinstance(change.formula, str | None):
            old = bound(self._specification.sample.formula)
            change = replace(
                change, formula=unbound(update_formula(old, change.formula or ". ~ ."))
            )
        return super()._restated(change)

    def _record(self) -> Json:
        bare = replace(self._specification.sample.encoder, predictors=(), offsets=())
        encoders = (public_encoder(replace(bare, response=each)) for each in bare.other_responses)
        return write(_Responses(tuple(map(EncodingRecord.of, encoders))))

    @classmethod
    def _from_record(cls, saved: SavedModel, functions: Functions) -> Self:
        specification = saved.design.specification(functions)
        sample = specification.sample
        others = [e.encoder(functions) for e in read(_Responses, saved.options).other_responses]
        types = {
            name: kind for e in (*others, sample.encoder) for name, kind in e.known_types.items()
        }
        recipes = tuple(each.response for each in others)
        sample = replace(
            sample,
            formula=replace(sample.formula, other_responses=tuple(r.variable for r in recipes)),
            encoder=replace(sample.encoder, other_responses=recipes, known_types=types),
        )
        return model_of(cls, replace(specification, sample=sample))

    @property
    def endog(self) -> Floats:
        """The responses in the rows used, a column apiece."""
        sample = self._specification.sample
        sample.check_unchanged()
        return np.column_stack([sample.response, *sample.other_responses])

    @property
    def endog_names(self) -> list[str]:  # type: ignore[override]
        """The label of each response."""
        return [response.label for response in self._specification.sample.formula.responses]
