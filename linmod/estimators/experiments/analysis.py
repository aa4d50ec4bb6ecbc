"""What either way of analysing an experiment gives."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Protocol

from linmod.base.specification import Specification
from linmod.core.fit import LeastSquaresFit
from linmod.design.formula.terms import Term
from linmod.errors import InferenceWarning, RankWarning, listing, warn
from linmod.inference.anova import partly_estimable_notes


@dataclass(frozen=True)
class Sphericity:
    """How far the contrasts within subjects are from having equal variances and no correlation."""

    #: The df of those contrasts.
    dimension: int
    mauchly: float
    p_value: float
    greenhouse_geisser: float
    huynh_feldt: float


@dataclass(frozen=True)
class ErrorStratum:
    label: str
    #: Those of its residuals.
    df: int
    sum_sq: float
    #: The label, df and sum of squares of each term that is tested against them.
    terms: list[tuple[str, int, float]]
    sphericity: Sphericity | None = None


class MeansModel(Protocol):
    def fit(self) -> tuple[Specification, LeastSquaresFit]:
        """A fit of all the terms, with a covariance that follows the strata."""


@dataclass(frozen=True)
class Analysis:
    strata: list[ErrorStratum]
    means: MeansModel
    facts: list[tuple[str, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def cautions(fit: LeastSquaresFit, kind: str, dfs: list[float], terms: Iterable[Term]) -> list[str]:
    """Notes, which are warnings too, on tests that may not be the ones that were meant."""
    notes = [note.replace("anova(2)", "typ=2") for note in partly_estimable_notes(fit, kind, dfs)]
    for note in notes:
        warn(note, RankWarning)
    crossed = {variable for term in terms if len(term) > 1 for variable in term}
    owners = [v.recipe.variable for v in fit.sample.encoder.predictors for _ in range(v.n_vectors)]
    uncentred = [
        variable
        for variable, values in zip(owners, fit.sample.design.vectors, strict=True)
        if variable in crossed and abs(values.mean()) > 1e-8 * values.std()
    ]
    if kind == "partial" and uncentred:
        labels, first = dict.fromkeys(v.label for v in uncentred), uncentred[0].operand
        notes.append(
            f"Type III tests the terms that are crossed with {listing(labels)} where it is 0. To "
            f"test them at its mean, write center({first}). If it is a factor, write C({first})."
        )
        warn(notes[-1], InferenceWarning)
    return notes
