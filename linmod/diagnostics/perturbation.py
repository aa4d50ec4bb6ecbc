"""How far the coefficients move when small errors are added to the predictors."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from linmod.core.fit import LeastSquaresFit
from linmod.core.solver import triangle_of
from linmod.design.data.columns import Kind, kind_of, numbers
from linmod.design.data.frames import Frame
from linmod.design.matrix import Design
from linmod.design.sample import Sample
from linmod.display.frame import Table
from linmod.display.progress import Progress
from linmod.errors import DataError, InferenceError, OptionError, holding_warnings, listing, show
from linmod.linalg import triangle as triangles
from linmod.linalg.doubledouble import DoubleDouble
from linmod.options import positive, whole_number
from linmod.types import Floats


def perturbation_table(
    fit: LeastSquaresFit, noise: float | Mapping[str, float], draws: int, seed: int
) -> Table:
    """The noise goes into the data's columns, so `x`, `I(x^2)` and `x:a` all move together."""
    draws, sample = whole_number("draws", draws, 2), fit.sample
    generator, design = np.random.default_rng(whole_number("seed", seed, 0)), fit.design
    columns = {name: sample.column(name) for name in sample.encoder.predictor_columns}
    sizes, found = _noise_by_column(sample, noise), []
    with Progress("Perturbing", draws, "fits") as progress:
        for _ in range(draws):
            moved = {
                name: generator.normal(numbers(columns[name]), size) for name, size in sizes.items()
            }
            found.append(_coefficients(fit, _encoded(sample, Frame(columns | moved), design)))
            progress.show(len(found))
    values, estimates = np.array(found), fit.coefficients.copy()
    table = pd.DataFrame(
        {
            "estimate": estimates,
            "mean": values.mean(axis=0),
            "sd": values.std(axis=0, ddof=1),
            "min": values.min(axis=0),
            "max": values.max(axis=0),
            "sign_changes": (np.sign(values) * np.sign(estimates) < 0).mean(axis=0),
        },
        pd.Index(fit.layout.names, name="term"),
    )
    table.iloc[fit.aliasing.columns] = np.nan
    added = ", ".join(f"{size:.3g} for {name}" for name, size in list(sizes.items())[:10])
    notes = [
        f"The noise is normal, with an SD of {added}{', ...' if len(sizes) > 10 else '.'}",
        "The last column is the share of the fits in which the sign differs from the estimate's.",
    ]
    return Table(table, title=f"Coefficients in {draws:,} fits to perturbed data", notes=notes)


def _noise_by_column(sample: Sample, noise: float | Mapping[str, float]) -> dict[str, float]:
    """The standard deviation of the noise, in each column's own units."""
    predictors = sample.encoder.predictors
    # Noise would give a factor new levels.
    fixed = {name for each in predictors if each.levels is not None for name in each.recipe.columns}
    measured = {
        name: numbers(sample.column(name))
        for each in predictors
        for name in sorted(each.recipe.columns)
        if name not in fixed and kind_of(sample.column(name)) is Kind.NUMBER
    }
    if isinstance(noise, Mapping) and noise:
        if unknown := [name for name in noise if name not in measured]:
            raise OptionError(
                f"noise names {show(unknown[0])}, which is not a numeric predictor, or is used in "
                f"a factor. The columns that can take noise are: {listing(measured, 20) or 'none'}."
            )
        return {
            name: positive(f"noise[{name!r}]", noise[name]) for name in measured if name in noise
        }
    share = positive("noise", noise)  # type: ignore[arg-type]
    # A column with two values is an indicator, and has no error of measurement.
    sizes = {
        name: share * float(np.nanstd(values, ddof=1))
        for name, values in measured.items()
        if pd.Series(values).nunique() > 2
    }
    if not sizes:
        raise InferenceError(
            "There is nothing to perturb: no numeric predictor has more than two values."
        )
    return sizes


def _encoded(sample: Sample, frame: Frame, design: Design) -> Design:
    """With the fit's own knots and scales, so that the coefficients keep their meaning."""
    # Values just beyond a spline's range are to be expected here.
    with holding_warnings():
        new = sample.encoder.encode(frame, design, "raise")
    if not new.is_complete.all():
        raise DataError(
            f"The noise leaves a term undefined in {sample.rows.describe(~new.is_complete)}, as "
            "the log of a negative number is. Use less noise, or name the columns that are to get "
            "it, as in noise={'x': 0.1}."
        )
    return new.design


def _coefficients(fit: LeastSquaresFit, design: Design) -> Floats:
    """Columns that were aliased stay out, even if the noise has made them independent."""
    kept = fit.factorization.split.kept
    whole = triangle_of(replace(fit.problem, design=design), "auto")[0]
    triangle = triangles.from_blocks([np.asfortranarray(whole[:, [*kept, -1]])], len(kept) + 1)
    working = np.zeros(design.n_columns)
    working[kept] = triangles.solve(triangle[:-1, :-1], triangle[:-1, -1])
    return fit.reported(DoubleDouble.of(working))
