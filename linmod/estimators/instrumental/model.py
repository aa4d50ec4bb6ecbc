"""Linear models with endogenous predictors."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

from linmod.base.model import Model
from linmod.base.refit import Change, restated
from linmod.base.specification import (
    RowOptions,
    Specification,
    specify_parsed,
    specify_partitioned,
)
from linmod.core.within import solve_within
from linmod.design.absorbed import without_constant
from linmod.design.data.frames import Frame
from linmod.design.draws import Draw
from linmod.design.formula.scope import caller_scope
from linmod.design.formula.terms import Formula, term_label
from linmod.design.layout import Layout
from linmod.design.origin import choose_origin
from linmod.design.sample import Sample
from linmod.design.store import InPartitions, NotKept
from linmod.errors import ArgumentError, InferenceWarning, RankWarning, listing, warn
from linmod.estimators.instrumental.notation import (
    Equations,
    check_margins,
    read_equations,
    updated_equations,
)
from linmod.estimators.instrumental.results import IVResults, results_of
from linmod.estimators.instrumental.stages import two_stages
from linmod.inference.covariance_types import FitOptions
from linmod.options import checked, choose
from linmod.partitions.sources import is_partitioned, open_partitions
from linmod.report.summary import warn_about

if TYPE_CHECKING:
    from linmod.partitions.stream import PartitionStream


@dataclass(frozen=True)
class Roles:
    """The labels of the terms that are not controls."""

    endogenous: tuple[str, ...]
    instruments: tuple[str, ...]


class IV(Model):
    """Instrumental variables: for a predictor that is correlated with the errors.

    The model is `y = Xβ + ε`. X holds the controls and the endogenous columns, and Z the controls
    and the instruments. Two-stage least squares gives `β = (X'PX)⁻¹ X'Py`, where P projects on Z.

    Parameters
    ----------
    formula : str
        `"y ~ controls | endogenous ~ instruments"`, or `"y ~ controls + [endogenous ~
        instruments]"`. Each part takes any terms. Write 1 if there are no controls.
        `"y ~ controls | firm + year | endogenous ~ instruments"` absorbs effects, as `OLS` does.
    data : DataFrame, dict, Dask DataFrame or Chunks
        The columns that the formula names.
    weights, freq_weights, subset, missing, singletons, eval_env
        As for `WLS`. A row that lacks an instrument is left out of both stages.

    See Also
    --------
    IVResults : The estimates, and the tests of the instruments.
    OLS : More precise, if no predictor is correlated with the errors.

    Examples
    --------
    >>> import linmod
    >>> women = linmod.datasets.load("mroz")
    >>> fit = linmod.IV("log(wage) ~ experience | education ~ father_education", women).fit()
    >>> fit.params.round(3).to_dict()
    {'Intercept': 0.036, 'experience': 0.016, 'education': 0.075}
    """

    _OPTIONS = Roles
    _options: Roles

    @checked
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        weights: Any = None,
        freq_weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        singletons: str = "drop",
        eval_env: Mapping[str, Any] | int | None = None,
    ) -> None:
        if not isinstance(formula, str) or data is None:
            raise ArgumentError("IV needs a formula and its data, as in IV('y ~ w | x ~ z', df).")
        singletons = choose("singletons", singletons, ("drop", "keep"))
        options = RowOptions(subset, missing, weights, freq_weights, singletons=singletons)
        scope = caller_scope(eval_env)
        if is_partitioned(data):
            partitions = open_partitions(data)
            equations = read_equations(formula, Frame(partitions.header()))
            joint = specify_partitioned(equations.joint, formula, partitions, options, scope)
        else:
            equations = read_equations(formula, frame := Frame(data))
            joint = specify_parsed(equations.joint, formula, frame, options, scope)
        self._take(equations, joint)

    def _take(self, equations: Equations, joint: Specification) -> None:
        """The joint specification has every term. Shared code sees only the structural ones."""
        check_margins(equations, joint.sample)
        self._equations, self._joint = equations, joint
        self._specification = replace(joint, sample=_leading(joint.sample, equations.structural))
        parts = equations.endogenous, equations.instruments
        self._options = Roles(*(tuple(map(term_label, terms)) for terms in parts))

    def _restated(self, change: Change) -> "IV":
        joint = replace(self._joint, source=self._specification.source)
        equations = updated_equations(self._equations, change.formula, _header_of(joint, change))
        made = restated(joint, replace(change, formula=equations.joint), takes_partitions=True)
        model = copy.copy(self)
        text = joint.text if change.formula is None else equations.text
        model._take(equations, replace(made, text=text))
        return model

    def _drawn(self, draw: Draw) -> "IV":
        model, joint = copy.copy(self), replace(self._joint, source=self._specification.source)
        model._take(self._equations, joint.drawn(draw))
        return model

    @checked
    def fit(
        self,
        *,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> IVResults:
        """Fit the model by two-stage least squares.

        Parameters
        ----------
        cov_type, cov_kwds, use_t
            The covariance of the estimates, which the tests of the instruments also follow. The
            choices are those of `RegressionResults.get_robustcov_results`.

        Returns
        -------
        IVResults
            It has the usual coefficients, tests and predictions, and tests of the instruments.

        Examples
        --------
        >>> import linmod
        >>> women = linmod.datasets.load("mroz")
        >>> model = linmod.IV("log(wage) ~ [education ~ father_education]", women)
        >>> model.fit(cov_type="HC1").bse.round(3).to_dict()
        {'Intercept': 0.465, 'education': 0.037}
        """
        sample = self._specification.sample
        if isinstance(sample.store, NotKept):
            sample.check_unchanged()
        joint = solve_within(self._joint.sample, self._joint.whitener, "auto")
        stages = two_stages(joint, sample, len(self._equations.controls.terms))
        options = FitOptions.of("auto", cov_type, cov_kwds, use_t)
        results = results_of(self, stages, options, self._specification.source)
        warn_about(stages.estimate)
        if note := results._degeneracy_note():
            warn(note, InferenceWarning)
        if stages.redundant:
            warn(
                f"The controls and other instruments determine {listing(stages.redundant)} "
                "exactly, so that adds nothing as an instrument, and is left out.",
                RankWarning,
            )
        return results


def _header_of(joint: Specification, change: Change) -> Frame:
    """A frame that knows the names of a changed model's columns."""
    if is_partitioned(change.data):
        return Frame(open_partitions(change.data).header())
    if change.data is not None:
        return Frame(change.data)
    if isinstance(store := joint.sample.store, InPartitions):
        return Frame(cast("PartitionStream", store.stream).partitions.header())
    return joint.source.frame_for([])


def _leading(sample: Sample, formula: Formula) -> Sample:
    """The sample of a formula whose terms are the first of this sample's."""
    design, predictors = sample.design, sample.encoder.predictors[: len(formula.predictors)]
    terms, intercept = design.layout.terms[: len(formula.terms)], design.layout.intercept
    n_columns = (intercept is not None) + sum(len(term.columns) for term in terms)
    layout = Layout(
        design.layout.names[:n_columns], terms, intercept, absorbed=design.layout.absorbed
    )
    n_vectors = sum(each.n_vectors for each in predictors)
    vectors, codes = design.vectors, design.codes
    if sample.has_rows:
        n_factors = sum(each.levels is not None for each in predictors)
        vectors, codes = vectors[:n_vectors], codes[:n_factors]
    shifts = design.origin.shifts[:n_vectors]
    if layout.absorbed:
        origin = without_constant(choose_origin(layout.with_last_constant(), shifts), n_columns)
    else:
        origin = choose_origin(layout, shifts)
    encoder, counts = replace(sample.encoder, predictors=predictors), sample.cell_counts
    if counts is not None:
        own = {name: counts.predictors[name] for name in encoder.predictor_columns}
        counts = replace(counts, predictors=own)
    return replace(
        sample,
        formula=formula,
        design=replace(design, layout=layout, origin=origin, vectors=vectors, codes=codes),
        encoder=encoder,
        occupied_cells={b: c for b, c in sample.occupied_cells.items() if b in layout.blocks},
        cell_counts=counts,
    )
