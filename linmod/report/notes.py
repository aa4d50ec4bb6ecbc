"""What is unusual about a fit, in words for its warning and its summary."""

from collections.abc import Sequence

from linmod.core.estimate import Estimate
from linmod.core.fit import LeastSquaresFit
from linmod.design.sample import Sample
from linmod.errors import InferenceWarning, RankWarning, counted, warn

SELECTION_NOTE = (
    "These terms were selected on the same data, so the p-values and intervals are optimistic."
)
_MOST_NAMED = 8


def degeneracy_note(fit: Estimate) -> str | None:
    if not fit.df_resid:
        return (
            f"No residual degrees of freedom are left: {counted(fit.nobs, 'observation')} for "
            f"{counted(fit.layout.n_columns, 'coefficient')}. Standard errors and tests are "
            "undefined; use fewer terms or more rows."
        )
    if not isinstance(fit, LeastSquaresFit):
        return None
    if fit.is_flat:
        return (
            f"The response {fit.sample.response_name} is constant, so there is nothing to "
            "explain: R-squared and tests are undefined."
        )
    if fit.is_perfect:
        return (
            "The fit is perfect: the residuals are zero to within rounding, so tests are "
            "undefined. Check whether a term was computed from the response."
        )
    return None


def alias_notes(fit: Estimate, names: Sequence[str], most: int = 20) -> list[str]:
    dependencies = fit.aliasing.dependencies()
    notes = []
    for column, others in list(dependencies.items())[:most]:
        named = ", ".join(names[other] for other in others[:_MOST_NAMED])
        if len(others) > _MOST_NAMED:
            named += f" and {len(others) - _MOST_NAMED:,} more"
        cause = f"a combination of {named}" if named else "zero in every row"
        notes.append(f"{names[column]} is aliased: it is {cause}.")
    if len(dependencies) > most:
        notes.append(f"{len(dependencies) - most:,} more columns are aliased; see .aliased.")
    if dependencies and fit.aliasing.minimum_norm:
        notes.append("This is the shortest solution; only estimable coefficients are tested.")
    elif dependencies:
        notes.append("The other coefficients are those of the model without the aliased columns.")
    return [*notes, *estimability_notes(fit, names, max(3 * most, _MOST_NAMED))]


def estimability_notes(fit: Estimate, names: Sequence[str], most: int = 60) -> list[str]:
    """Name the coefficients that have a value only through the choice among solutions."""
    is_arbitrary, layout = fit.aliasing.is_arbitrary, fit.layout
    if not is_arbitrary.any():
        return []
    # A wide term is counted, so that its hundreds of levels do not hide the terms of interest.
    is_listed, wide = is_arbitrary.copy(), []
    for term in layout.terms:
        if (count := int(is_arbitrary[term.columns].sum())) > _MOST_NAMED:
            is_listed[term.columns] = False
            wide.append(f"{count:,} coefficients of {term.label}")
    *named, last = [*(name for name, keep in zip(names, is_listed, strict=True) if keep), *wide]
    if len(named) > most:
        named, last = named[:most], "others in .aliased"
    subject = f"{', '.join(named)} and {last}" if named else last
    verb, values = (
        ("is", "its value depends") if is_arbitrary.sum() == 1 else ("are", "their values depend")
    )
    cause = "which solution is chosen" if fit.aliasing.minimum_norm else "which column was left out"
    return [f"{subject} {verb} not estimable: {values} on {cause}."]


def unit_notes(sample: Sample) -> list[str]:
    return [f"{label} is measured in {unit}." for label, unit in sample.units.items()]


def warn_about(fit: Estimate) -> None:
    """At most one warning for a fit."""
    degeneracy = degeneracy_note(fit) if isinstance(fit, LeastSquaresFit) else None
    if fit.aliasing:
        notes = [*filter(None, [degeneracy]), *alias_notes(fit, fit.layout.names, most=3)]
        warn(" ".join(notes), RankWarning)
    elif degeneracy:
        warn(degeneracy, InferenceWarning)
