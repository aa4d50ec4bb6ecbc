"""Least squares under linear constraints, from the stored factor."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from linmod.core.aliasing import Aliasing
from linmod.core.factorization import Factorization
from linmod.core.fit import LeastSquaresFit
from linmod.core.restricted import RestrictedFactorization, RestrictedFit
from linmod.inference.constraints import Constraints
from linmod.inference.hypotheses import (
    imposed_on,
    independent_constraints,
    testable_part,
    working_constraints,
)
from linmod.linalg.doubledouble import DoubleDouble
from linmod.linalg.subspaces import (
    clean_product,
    independent_rows,
    leading_independent_rows,
    vanishing_combinations,
)
from linmod.linalg.triangle import norms
from linmod.types import Floats


def restrict(fit: LeastSquaresFit, more: Constraints) -> RestrictedFit:
    """The estimable part of the constraints changes the fit; the rest picks among solutions."""
    constraints = imposed_on(fit).joined(more.take(independent_constraints(fit, more)))
    parent = fit.unrestricted
    rows, values = constraints.matrix, constraints.values

    binding = testable_part(parent, rows, values)
    freedom = np.eye(parent.rank)
    if binding.df:
        freedom = np.linalg.qr(binding.basis, mode="complete")[0][:, binding.df :]
    coefficients = parent.working - DoubleDouble.of(
        parent.basis @ (binding.basis @ binding.departures)
    )
    basis, aliasing, binding_values = parent.basis @ freedom, parent.aliasing, values

    row_sizes = norms(parent.basis, axis=1)
    if parent.aliasing and len(rows):
        working, targets = working_constraints(parent, rows, values)
        null = aliasing.working_null
        gaps = clean_product(working, null)
        # Slide along as many null vectors as the constraints settle, the earliest first.
        settling = independent_rows(gaps)
        moved = leading_independent_rows(gaps[settling].T)
        slide = null[:, moved] @ np.linalg.inv(gaps[np.ix_(settling, moved)])
        working, targets = working[settling], targets[settling]
        coefficients -= DoubleDouble.of(slide @ (working @ coefficients.high - targets))
        basis = basis - slide @ (working @ basis)
        row_sizes = row_sizes + np.abs(slide) @ (np.abs(working) @ row_sizes)
        aliasing = _remaining(aliasing, vanishing_combinations(gaps.T).T)
        user_gaps = clean_product(rows, parent.aliasing.user_null)
        binding_values = clean_product(vanishing_combinations(user_gaps), values)

    whole = parent.factorization
    factorization = RestrictedFactorization(
        **{field.name: getattr(whole, field.name) for field in fields(Factorization)},
        parent=whole,
        rows=rows,
        freedom=freedom,
        free_basis=basis,
        row_sizes=row_sizes,
        remaining_aliasing=aliasing,
    )
    changes: dict[str, Any] = {
        "factorization": factorization,
        "working": coefficients,
        "df_resid": parent.df_resid + binding.df,
        "computed_ssr": parent.ssr + binding.sum_of_squares,
    }
    same = {field.name: getattr(parent, field.name) for field in fields(LeastSquaresFit)}
    return RestrictedFit(
        **same | changes, parent=parent, values=values, allows_zero=not binding_values.any()
    ).classical()


def _remaining(aliasing: Aliasing, mixture: Floats) -> Aliasing:
    """The aliasing that is left when only these combinations of null vectors stay free."""
    return replace(
        aliasing,
        computed_null=clean_product(aliasing.working_null, mixture),
        tolerances=aliasing.tolerances @ np.abs(mixture),
        errors=aliasing.errors @ np.abs(mixture),
        known_columns=None if mixture.size else np.arange(0),
    )
