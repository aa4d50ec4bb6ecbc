"""Two-stage least squares, from the triangle of the joint fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from linmod.core.factorization import Factorization
from linmod.core.fit import NO_COVARIANCE, LeastSquaresFit, TwoStageFit
from linmod.design.layout import TermColumns
from linmod.design.sample import Sample
from linmod.errors import DataError, counted, listing
from linmod.estimators.instrumental.span import Columns, Span, remainder
from linmod.linalg.doubledouble import DoubleDouble
from linmod.linalg.rank import Reduction
from linmod.linalg.triangle import norm, solve
from linmod.types import Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Stages:
    """Both stages, in the coordinates of `span`. Aliased columns are left out."""

    span: Span
    #: The structural equation.
    estimate: TwoStageFit
    #: Its columns: the controls, and then the endogenous ones, which have these names.
    regressors: Columns
    endogenous_names: list[str]
    #: Orthonormal directions: the controls', and then those that the instruments add.
    exogenous: Floats
    #: The instruments' columns that add nothing.
    redundant: list[str]
    #: Orthonormal directions of the regressors' projections on `exogenous`.
    projected: Floats
    residuals: Floats
    #: The target's sum of squares: about its mean, if the model spans the constant. It leaves
    #: out what any absorbed effects explain.
    tss: float

    @property
    def n_controls(self) -> int:
        return len(self.regressors) - len(self.endogenous_names)

    @property
    def endogenous(self) -> Columns:
        return self.regressors[self.n_controls :]

    @property
    def instruments(self) -> Floats:
        """The directions that the instruments add to the controls."""
        return self.exogenous[:, self.n_controls :]


def two_stages(joint: LeastSquaresFit, sample: Sample, n_control_terms: int) -> Stages:
    """`sample` is that of the structural equation, whose terms are the joint fit's first."""
    span, terms, layout = Span(joint), joint.layout.terms, sample.design.layout
    control_terms, instrument_terms = terms[:n_control_terms], terms[len(layout.terms) :]
    _refuse_absorbed(span, terms[n_control_terms:], len(layout.terms) - n_control_terms)
    controls = span.columns_of(control_terms)
    instruments = span.columns_of((*control_terms, *instrument_terms))[len(controls) :]
    exogenous = controls.beside(instruments)
    first = exogenous.split()
    directions = exogenous[first.kept].directions()
    names = (*layout.names[: len(controls)], *joint.layout.names[layout.n_columns :])
    redundant = [names[column] for column in first.aliased if column >= len(controls)]

    problem = span.problem_for(sample.design)
    origin, constant = problem.design.origin, problem.design.origin.constant
    columns, response = span.columns_of(layout.terms), span.response(problem.centre)
    plain = columns.split(span.ones)
    endogenous = [layout.names[column] for column in plain.kept if column >= len(controls)]
    projections = columns.along(directions)
    second = projections.split(response)
    _check_identified(layout.names, len(controls), first, plain, second, redundant)

    working = second.padded(solve(second.triangle, second.effects))
    residuals = response - columns.values @ working
    if joint.is_perfect and (joint.is_flat or norm(residuals) <= columns.noise @ np.abs(working)):
        residuals[:] = 0.0
    if constant is not None:
        ones: Floats | None = constant[second.kept] + second.dependencies @ constant[second.aliased]
    elif joint.factorization.has_constant and plain.residual_norm <= 1e-9 * norm(span.ones):
        ones = solve(plain.triangle, plain.effects)
    else:
        ones = None
    total = response if ones is None else remainder(response, span.ones[:, None] / norm(span.ones))
    projected = projections[second.kept].directions()
    estimate = TwoStageFit(
        sample=sample,
        problem=problem,
        spanning=span.regression(projected, residuals),
        factorization=Factorization(
            layout=layout, origin=origin, split=second.without_response(), constant=ones
        ),
        working=DoubleDouble.of(working),
        covariance=NO_COVARIANCE,
        nobs=joint.nobs,
        df_resid=span.df_resid(len(second.kept)),
    )
    return Stages(
        span=span,
        estimate=estimate,
        regressors=columns[second.kept],
        endogenous_names=endogenous,
        exogenous=directions,
        redundant=redundant,
        projected=projected,
        residuals=residuals,
        tss=0.0 if joint.is_flat and estimate.has_constant else norm(total) ** 2,
    )


def _refuse_absorbed(span: Span, terms: Sequence[TermColumns], n_endogenous: int) -> None:
    """The terms are the endogenous ones and then the instruments."""
    joint = span.joint
    if joint.absorbed is None:
        return
    others, absorbers = joint.aliasing.dependencies(), joint.dependencies(joint.layout.names)
    for place, term in enumerate(terms):
        if all(column in others and not others[column].size for column in term.columns):
            role = "endogenous term" if place < n_endogenous else "instrument"
            raise DataError(
                f"The {role} {term.label} is absorbed by the effects of "
                f"{', '.join(absorbers[term.columns[0]])}, which leave none of its variation to "
                "use. Remove it, or absorb other effects."
            )


def _check_identified(
    names: tuple[str, ...],
    n_controls: int,
    first: Reduction,
    plain: Reduction,
    second: Reduction,
    redundant: list[str],
) -> None:
    """The splits are those of the exogenous columns, the regressors and their projections."""
    endogenous = [names[column] for column in plain.kept if column >= n_controls]
    if not endogenous:
        raise DataError(
            f"The controls and any effects determine {listing(names[n_controls:])} exactly, so "
            "nothing is left for the instruments to predict. Remove the controls that repeat it."
        )
    if (count := int((first.kept >= n_controls).sum())) < len(endogenous):
        idle = f" The controls and other instruments determine {listing(redundant)} exactly."
        raise DataError(
            f"There are too few instruments: {counted(count, 'column')} for "
            f"{counted(len(endogenous), 'endogenous column')} ({listing(endogenous)})."
            f"{idle if redundant else ''} Give at least one instrument for each."
        )
    if lost := [names[column] for column in np.setdiff1d(plain.kept, second.kept)]:
        raise DataError(
            f"The coefficient of {listing(lost)} is not identified: the instruments predict "
            "nothing of it beyond what they predict of the other terms. Find another instrument."
        )
