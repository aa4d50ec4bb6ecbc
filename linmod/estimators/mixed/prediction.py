"""Predicting the random effects of fitted or new rows, with the errors of prediction."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from linmod.core.estimate import Estimate
from linmod.design.data.frames import Frame
from linmod.design.groups import read_groups
from linmod.design.matrix import Design
from linmod.design.rows import Rows
from linmod.errors import DataError, DataWarning, OptionError, counted, listing, show, warn
from linmod.estimators.mixed.reduction import FactorDesign
from linmod.estimators.mixed.state import FactorState, JointEffects, Pairs
from linmod.estimators.mixed.structure import MISSING, UNSEEN, RandomFactor
from linmod.inference.estimates import WaldEstimates
from linmod.options import choose
from linmod.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Contribution:
    """One grouping factor's contribution to the predictions for some rows."""

    state: FactorState
    #: Each row's group, or UNSEEN; None where the factor is left out of the prediction.
    codes: Ints | None
    #: The standard columns; NaN in a row that can have no prediction.
    values: Floats

    @property
    def known(self) -> FactorDesign:
        """Z, with zeros in the rows whose effects have not been predicted."""
        codes = np.full(len(self.values), UNSEEN) if self.codes is None else self.codes
        values = np.where(codes[:, None] >= 0, np.nan_to_num(self.values), 0.0)
        return FactorDesign(np.maximum(codes, 0), len(self.state.effects), values)

    @property
    def means(self) -> Floats:
        if self.codes is None:
            return np.zeros(len(self.values))
        effects = np.where(self.codes[:, None] >= 0, self.state.effects[self.codes], 0.0)
        return np.asarray(np.einsum("ij,ij->i", self.values, effects))

    @property
    def population_variances(self) -> Floats:
        return np.asarray(np.square(self.values @ self.state.root).sum(axis=1))


@dataclass(frozen=True, eq=False)
class Predictor:
    """The random part of predictions, under the options of `predict`."""

    pairs: Pairs
    random_effects: Any = True
    unseen: str = "raise"
    new_groups: str = "warn"
    #: For the columns of these names, groups given apart from the frame.
    groups: tuple[tuple[str, ...], Any] | None = None
    exog_re: Any = None

    def means(self, frame: Frame | None) -> Floats:
        """The sum of the effects in each new row, or in each fitted row if `frame` is None."""
        return np.asarray(
            sum(each.means for each in self.contributions(frame, with_left_out=False))
        )

    def contributions(self, frame: Frame | None, *, with_left_out: bool) -> Iterator[Contribution]:
        """A factor that is left out matters only to intervals, so means do not need its columns."""
        included = self._included()
        for factor, state in self.pairs:
            codes = self._codes(factor, frame) if factor.label in included else None
            if codes is None and not with_left_out:
                continue
            if frame is None:
                yield Contribution(state, codes, factor.design(state.basis).values)
                continue
            values = self._columns(factor, state, frame)
            if codes is not None:
                is_refused = (codes == UNSEEN) & (self.new_groups == "nan")
                values[(codes == MISSING) | is_refused] = np.nan
            yield Contribution(state, codes, values)

    def _included(self) -> list[str]:
        labels, choice = [factor.label for factor, _ in self.pairs], self.random_effects
        if isinstance(choice, bool | np.bool_):
            return labels if choice else []
        names = choice if isinstance(choice, list | tuple) else [choice]
        if not all(isinstance(name, str) for name in names):
            raise OptionError(
                f"random_effects takes True, False, or names among {listing(labels)}, "
                f"not {show(choice)}."
            )
        return [choose("random_effects", name, labels) for name in names]

    def _columns(self, factor: RandomFactor, state: FactorState, rows: Frame) -> Floats:
        designs, is_complete = [], np.ones(len(rows), dtype=bool)
        for term in factor.terms:
            frame, sample = rows, term.specification.sample
            if term.specification.arrays is not None:
                if self.exog_re is None or len(np.atleast_1d(self.exog_re)) != len(frame):
                    raise OptionError(
                        "The model has exog_re, so pass exog_re= with a row for each new row, or "
                        "predict with random_effects=False."
                    )
                frame = term.specification.new_frame(self.exog_re)
            new = sample.encoder.encode(frame, sample.design, self.unseen)
            designs.append(new.design.dense())
            is_complete &= new.is_complete
        return np.where(is_complete[:, None], np.hstack(designs) @ state.basis, np.nan)

    def _codes(self, factor: RandomFactor, frame: Frame | None) -> Ints | None:
        """None, with a warning, if the rows do not say which groups they are in."""
        if frame is None:
            return factor.grouping.codes
        needed = set(factor.grouping.encoder.predictor_columns)
        columns = {name: frame.column(name) for name in needed if name in frame}
        if self.groups is not None:
            names, given = self.groups[0], read_groups(self.groups[1], frame, {}).variables
            if len(given) != len(names):
                raise OptionError(
                    f"The model's groups have {counted(len(names), 'variable')}, but groups= has "
                    f"{len(given)}. Give it in the form that the model was given."
                )
            columns |= {name: each.column for name, each in zip(names, given, strict=True)}
        # statsmodels' scripts cross their variance components within a single group.
        outer = factor.grouping.encoder.predictors[0]
        if factor.is_component and len(only := outer.levels or []) == 1:
            for name in outer.recipe.columns - columns.keys():
                columns[name] = pd.Series(only * len(frame))
        if absent := sorted(needed - columns.keys()):
            warn(
                f"The new data comes without {listing(absent)}, so the random effects of "
                f"{factor.label} are left out. Supply it, or choose with random_effects=.",
                DataWarning,
            )
            return None
        codes = factor.grouping.find(frame.holding(columns))
        if self.new_groups in ("warn", "raise") and (is_new := codes == UNSEEN).any():
            values = zip(*(columns[name][is_new].head(50) for name in sorted(needed)), strict=True)
            found = (
                f"{factor.label} has a group that the fit did not see, "
                f"{listing(dict.fromkeys(':'.join(map(str, v)) for v in values))}, in "
                f"{Rows(frame.labels).describe(is_new)}."
            )
            if self.new_groups == "raise":
                raise DataError(f'{found} Correct those rows, or pass new_groups="zero" or "nan".')
            warn(
                f'{found} Its effects are taken as zero; new_groups="zero" does so quietly.',
                DataWarning,
            )
        return codes


def mean_estimates(
    fit: Estimate,
    joint: Callable[[], JointEffects | None],
    contributions: Sequence[Contribution],
    design: Design,
    means: Floats,
) -> WaldEstimates:
    """With the error of prediction: of the fixed effects, of the random ones, and between them."""
    known, covariance = [each.known for each in contributions], fit.covariance
    if (np.sum([part.values.any(axis=1) for part in known], axis=0) <= 1).all():
        # No row has effects of two factors, so their joint covariance is not needed.
        variances = np.zeros(design.n_rows)
        for each, part in zip(contributions, known, strict=True):
            conditional = each.state.conditional[part.codes]
            variances += np.einsum("ia,iab,ib->i", part.values, conditional, part.values)
    else:
        variances = covariance.scale * cast(JointEffects, joint()).variances(known)
    for each in contributions:
        if each.codes is not None:
            variances += np.where(each.codes < 0, each.population_variances, 0.0)
    df = np.empty(design.n_rows)
    for rows, block in design.times_in_blocks(fit.basis):
        loadings = block.T
        df[rows] = covariance.degrees_of_freedom(loadings)
        for each, part in zip(contributions, known, strict=True):
            trade_offs = each.state.trade_offs[part.codes[rows]]
            loadings = loadings - np.einsum("ia,iak->ik", part.values[rows], trade_offs)
        variances[rows] += covariance.standard_errors(loadings) ** 2
    errors = np.where(np.isnan(means), np.nan, np.sqrt(np.maximum(variances, 0.0)))
    dimension = fit.rank + sum(p.state.effects.size for p in contributions if p.codes is not None)
    # A row whose fixed part is zero has no df of its own.
    return WaldEstimates(means, errors, np.where(np.isnan(df), covariance.df, df), dimension)
