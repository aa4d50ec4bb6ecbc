"""What the results of a mixed model say about the random effects."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from linmod.base.coefficients import CoefficientResults
from linmod.display.frame import Table
from linmod.errors import InferenceError
from linmod.estimators.mixed import report
from linmod.estimators.mixed.satterthwaite import MixedCovariance
from linmod.estimators.mixed.state import MixedState
from linmod.options import checked, probability
from linmod.types import Floats

if TYPE_CHECKING:
    from linmod.estimators.mixed.model import MixedLM


class RandomEffectMethods(CoefficientResults):
    """The variances of the random effects, and each group's predicted effects."""

    model: "MixedLM"
    _state: MixedState
    _covariance: MixedCovariance

    @property
    def _pairs(self) -> report.Pairs:
        return list(zip(self.model._factors, self._state.factors, strict=True))

    @property
    def _main_pairs(self) -> report.Pairs:
        """Without the components of `vc_formula`, which statsmodels keeps apart."""
        return [pair for pair in self._pairs if not pair[0].is_component]

    @property
    def scale(self) -> float:
        """The variance of an error of weight 1."""
        return float(self._covariance.scale)

    @property
    def singular(self) -> bool:
        """Whether the fit is on the boundary: a variance is zero, or a correlation is perfect."""
        state = self._state
        return state.has_no_residual or any(factor.is_singular for factor in state.factors)

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of a group's effects.

        With several grouping factors it is block diagonal, and labelled by factor and term:
        `cov_re.loc["g", "g"]` is that of g.
        """
        pairs = self._main_pairs
        index = pd.MultiIndex.from_tuples(
            [(factor.label, name) for factor, _ in pairs for name in factor.statsmodels_names],
            names=["group", "term"],
        )
        labels = index if len(pairs) > 1 else index.get_level_values(1).rename(None)
        matrix = block_diag(np.empty((0, 0)), *(state.covariance for _, state in pairs))
        return pd.DataFrame(matrix, labels, labels.copy())

    @property
    def cov_re_unscaled(self) -> pd.DataFrame:
        """`cov_re` over `scale`."""
        return self.cov_re / self.scale

    @property
    def bse_re(self) -> "pd.Series[float]":
        """Large-sample standard errors of the variances and covariances; NaN on the boundary."""
        errors = {}
        for factor, state in self._pairs:
            names, prefix = (
                factor.statsmodels_names,
                f"{factor.label}: " * (len(self._main_pairs) > 1),
            )
            for row, column in report.entries(factor):
                name = (
                    f"{names[row]} Var" if row == column else f"{names[column]} x {names[row]} Cov"
                )
                name = f"{factor.label} Var" if factor.is_component else prefix + name
                errors[name] = state.covariance_errors[row, column]
        return pd.Series(errors, dtype=float)

    @property
    def vcomp(self) -> Floats:
        """The variance of each component of `vc_formula`, in the order of their names."""
        return np.array([s.covariance[0, 0] for factor, s in self._pairs if factor.is_component])

    @checked
    def variance_components(self) -> Table:
        """A row for each variance and covariance, and last the residual variance.

        The columns are group, term, other, estimate, std_dev and correlation. In a variance's
        row, other is the term itself.

        Examples
        --------
        >>> import linmod
        >>> firms = linmod.datasets.load("grunfeld")
        >>> fit = linmod.MixedLM("log(invest) ~ log(value) + (1 | firm) + (1 | year)", firms).fit()
        >>> fit.variance_components().set_index("group")["std_dev"].round(3).to_dict()
        {'firm': 0.866, 'year': 0.275, 'Residual': 0.259}
        """
        title = f"Variance components, by {'REML' if self._state.reml else 'ML'}"
        return Table(report.components_frame(self._pairs, self.scale), title=title)

    def _keys(self, place: int) -> list[Any]:
        factors = self.model._factors
        levels = factors[place].grouping.levels
        return levels if len(factors) == 1 else [(factors[place].label, level) for level in levels]

    @property
    def random_effects(self) -> "dict[Any, pd.Series[float]]":
        """Each group's predicted effects, by its level; with several factors, by (factor, level).

        `tidy_random_effects()` gives the same as one frame.
        """
        if self.vcomp.size:
            return self._effects_by_outer_group()
        effects: dict[Any, pd.Series[float]] = {}
        for place, (factor, state) in enumerate(self._pairs):
            names, rows = pd.Index(factor.statsmodels_names), state.user_effects
            effects |= {
                k: pd.Series(row, names) for k, row in zip(self._keys(place), rows, strict=True)
            }
        return effects

    def _effects_by_outer_group(self) -> "dict[Any, pd.Series[float]]":
        """As statsmodels lists variance components: within each of `groups`."""
        found: dict[Any, dict[str, float]] = {}
        for factor, state in self._pairs:
            variables = [variable.label for variable in factor.grouping.encoder.predictors[1:]]
            for level, row in zip(factor.grouping.levels, state.user_effects, strict=True):
                outer, *inner = level if variables else [level]
                names = factor.statsmodels_names
                if factor.is_component:
                    parts = [f"{name}[{part}]" for name, part in zip(variables, inner, strict=True)]
                    parts += [name for name in names if name != "Intercept"]
                    names = [f"{factor.label}[{':'.join(parts)}]"]
                found.setdefault(outer, {}).update(zip(names, row, strict=True))
        return {outer: pd.Series(effects) for outer, effects in found.items()}

    @property
    def random_effects_cov(self) -> dict[Any, pd.DataFrame]:
        """The covariance of each group's effects given the data, keyed as `random_effects` is.

        It takes the fixed effects and the variances as known.
        """
        if self.vcomp.size:
            raise InferenceError(
                "Covariances between variance components are not kept. For the standard error of "
                "each effect, use tidy_random_effects()."
            )
        covariances: dict[Any, pd.DataFrame] = {}
        for place, (factor, state) in enumerate(self._pairs):
            names = pd.Index(factor.statsmodels_names)
            pairs = zip(self._keys(place), state.user_conditional, strict=True)
            covariances |= {key: pd.DataFrame(matrix, names, names) for key, matrix in pairs}
        return covariances

    @checked
    def tidy_random_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each predicted effect: group, term, level, estimate, std_error, lower, upper.

        The standard errors are the conditional standard deviations of `random_effects_cov`.
        """
        return report.effects_frame(self._pairs, probability("alpha", alpha))
