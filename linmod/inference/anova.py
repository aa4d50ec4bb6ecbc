"""Analysis of variance of one fit, from its triangular factor."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import chain, combinations

import numpy as np

from linmod.core.estimate import Estimate
from linmod.core.fit import LeastSquaresFit, RestrictedFit
from linmod.design.layout import ColumnBlock, TermColumns, spread_axes
from linmod.display.frame import Table
from linmod.errors import InferenceError, RankWarning, warn
from linmod.inference.absorbed import needs_dummies
from linmod.inference.covariance import SatterthwaiteCovariance
from linmod.inference.distributions import f_upper_tail
from linmod.inference.hypotheses import beyond, testable_part, warn_if_undefined
from linmod.linalg.subspaces import Subspace, independent_rows
from linmod.options import choose, flag
from linmod.types import Floats, ratio

_TYPES: dict[int | str, str] = {1: "sequential", 2: "hierarchical", 3: "partial"}
_TYPES |= {"I": "sequential", "II": "hierarchical", "III": "partial"}
_TYPES |= {"sequential": "sequential", "partial": "partial", "overall": "overall"}
SUBTITLES = {
    "sequential": ": type I, each term after those above it",
    "hierarchical": ": type II, each term after those that do not contain it",
    "partial": ": type III, each term after all the others",
    "overall": "",
}


def kind_of_table(typ: int | str) -> str:
    return _TYPES[choose("typ", typ, _TYPES)]


def anova(fit: LeastSquaresFit, typ: int | str, effect_size: bool) -> Table:
    table = sums_of_squares_table(fit, typ, effect_size)
    if "df_denom" in table:
        table.attrs["notes"].append("The error df (df_denom) are Satterthwaite's.")
    return table


def sums_of_squares_table(fit: LeastSquaresFit, typ: int | str, effect_size: bool) -> Table:
    kind = kind_of_table(typ)
    if isinstance(fit, RestrictedFit) and fit.only_identifies:
        fit = fit.parent
    elif isinstance(fit, RestrictedFit) and (kind != "overall" or not fit.contains_null_model):
        raise InferenceError(
            "Constraints tie the terms together, so a restricted fit has no such table. Use "
            "f_test(), or compare it with another fit by anova_lm()."
        )
    labels, tests, notes = _with_absorbed(fit, kind, *_term_tests(fit, kind))
    df, squares, statistics, df_denom = tests
    if fit.is_flat and (fit.layout.intercept is not None or fit.absorbed):
        squares[:] = 0.0
    if kind == "partial":
        squares[df == 0] = np.nan

    closing = {"Residual": (fit.df_resid, fit.ssr)}
    if kind == "overall":
        closing["Total"] = (fit.df_model + fit.df_resid, fit.tss)
    blanks = np.full(len(closing), np.nan)
    all_df = np.append(df, [pair[0] for pair in closing.values()])
    all_squares = np.append(squares, [pair[1] for pair in closing.values()])
    columns = {
        "df": all_df,
        "sum_sq": all_squares,
        "mean_sq": ratio(all_squares, all_df),
        "F": np.append(statistics, blanks),
        "PR(>F)": np.append(f_upper_tail(statistics, df, df_denom), blanks),
    }
    if isinstance(fit.covariance, SatterthwaiteCovariance) and fit.covariance.uses_t:
        columns = {"df": all_df, "df_denom": np.append(df_denom, blanks)} | columns
    if flag("effect_size", effect_size):
        total, squares = fit.tss, np.where(df > 0, squares, np.nan)
        if kind != "overall" and fit.factorization.has_constant and fit.layout.intercept is None:
            # Without an intercept, a term's sum of squares can include that of the mean.
            squares = np.where(_includes_mean(fit, kind), np.nan, squares)
        columns["eta_sq"] = np.append(ratio(squares, total), blanks)
        columns["partial_eta_sq"] = np.append(ratio(squares, squares + (fit.ssr or np.nan)), blanks)
        columns["omega_sq"] = np.append(ratio(squares - df * fit.scale, total + fit.scale), blanks)
    labels = [f"`{label}`" if label in closing else label for label in labels]
    return Table(columns, [*labels, *closing], title=title_of_table(fit, typ), notes=notes)


def title_of_table(fit: Estimate, typ: int | str) -> str:
    return f"Analysis of variance of {fit.sample.response_name}{SUBTITLES[kind_of_table(typ)]}"


def wald_tests(fit: Estimate, typ: int | str) -> Table:
    """The F tests of `anova`, for an estimate that has no sums of squares."""
    kind = kind_of_table(typ)
    labels, (df, _, statistics, df_denom), notes = _term_tests(fit, kind)
    columns = {
        "df": np.append(df, fit.df_resid),
        "F": np.append(statistics, np.nan),
        "PR(>F)": np.append(f_upper_tail(statistics, df, df_denom), np.nan),
    }
    labels = [f"`{label}`" if label == "Residual" else label for label in labels]
    title = f"Wald tests for {fit.sample.response_name}{SUBTITLES[kind]}"
    return Table(columns, [*labels, "Residual"], title=title, notes=notes)


def _term_tests(fit: Estimate, kind: str) -> tuple[list[str], Floats, list[str]]:
    """The labels; rows of df, sums of squares, F and its denominator df; and the notes."""
    labels = ["Model"] if kind == "overall" else [term.label for term in fit.layout.terms]
    covariance, records = fit.covariance, []
    for subspace in term_subspaces(fit, kind):
        test = covariance.f_statistic(subspace) if subspace.df else (np.nan, np.nan)
        records.append((subspace.df, subspace.sum_of_squares, *test))
    df, _, statistics, _ = tests = np.array(records).reshape(-1, 4).T
    notes = partly_estimable_notes(fit, kind, df.tolist())
    for note in notes if kind == "partial" else []:
        warn(note, RankWarning)
    warn_if_undefined(covariance, np.isnan(statistics[df > 0]).any())
    if not (covariance.is_classical and covariance.uses_t):
        notes.append(
            f"F is Wald's statistic over its df; the covariance is {covariance.describe()}."
        )
    return labels, tests, notes


def model_test(fit: Estimate) -> tuple[float, float, float]:
    """The F statistic of everything but the constant, its denominator df and its p-value."""
    if not fit.df_model or not fit.contains_null_model:
        return np.nan, np.nan, np.nan
    if fit.absorbed is not None:
        raise needs_dummies(fit, "The test of the whole model")
    subspace = model_subspace(fit)
    statistic, df_denom = fit.covariance.f_statistic(subspace)
    return statistic, df_denom, float(f_upper_tail(statistic, fit.df_model, df_denom))


def absorbed_test(fit: Estimate, df: int, squares: float) -> tuple[float, float, float]:
    """As `model_test`, for a sum of squares that involves the absorbed effects."""
    if not fit.covariance.trusts_model:
        raise needs_dummies(fit, f"With {fit.covariance.name} errors, a test of the whole model")
    statistic, df_denom = float(ratio(squares, df * fit.covariance.scale)), fit.covariance.df
    return statistic, df_denom, float(f_upper_tail(statistic, df, df_denom))


def _with_absorbed(
    fit: LeastSquaresFit, kind: str, labels: list[str], tests: Floats, notes: list[str]
) -> tuple[list[str], Floats, list[str]]:
    """The absorbed terms come first, so type I has one row for them all."""
    if fit.absorbed is None:
        return labels, tests, notes
    label = " + ".join(term.label for term in fit.layout.absorbed)
    if kind == "overall":
        test = absorbed_test(fit, fit.df_model, fit.ess)
        return labels, np.array([[fit.df_model, fit.ess, *test[:2]]]).T, notes
    if kind != "sequential":
        return labels, tests, [*notes, f"Each test allows for the absorbed effects of {label}."]
    row = [fit.absorbed.rank - 1, fit.absorbed.between, np.nan, np.nan]
    if fit.covariance.trusts_model:
        row[2:] = absorbed_test(fit, fit.absorbed.rank - 1, fit.absorbed.between)[:2]
    else:
        notes = [*notes, f"The absorbed effects have no {fit.covariance.name} test."]
    return [f"{label} (absorbed)", *labels], np.column_stack([row, tests]), notes


def model_subspace(fit: Estimate) -> Subspace:
    """Everything but the constant and any absorbed effects."""
    basis = np.eye(fit.rank)
    if fit.factorization.has_constant:
        ones = fit.factorization.constant_effects
        is_first = not ones[1:].any()
        basis = (basis if is_first else np.linalg.qr(ones[:, None], mode="complete")[0])[:, 1:]
    return Subspace(basis, fit.explained_effects @ basis)


def _sequential(fit: Estimate) -> Iterator[Subspace]:
    layout, origin = fit.layout, fit.origin
    intercept_is_first = layout.intercept is None or layout.intercept.columns[0] == 0
    if origin.keeps_order and intercept_is_first:
        # The factor is already in the order of the terms.
        identity = np.eye(fit.rank)
        effects = fit.raw_effects if layout.intercept is None else fit.effects
        for term in layout.terms:
            own = np.isin(fit.factorization.split.kept, term.columns)
            yield Subspace(identity[:, own], effects[own])
        return
    identity = np.eye(layout.n_columns)
    columns = [np.arange(0), *(term.columns for term in layout.terms), np.arange(0)]
    larger = testable_part(fit, identity[np.concatenate(columns)])
    for place in range(len(layout.terms)):
        smaller = testable_part(fit, identity[np.concatenate(columns[place + 2 :])])
        yield beyond(larger, smaller).tested
        larger = smaller


def _hierarchical(fit: Estimate) -> Iterator[Subspace]:
    """Each term after all the others that do not contain it."""
    effects = PureEffects(fit)
    terms = effects.layout.terms
    closures = [implied(term) for term in terms]
    counts: Counter[Effect] = Counter(effect for closure in closures for effect in closure)
    counts[frozenset(), frozenset()] += fit.layout.intercept is not None or bool(fit.absorbed)
    holders = defaultdict(set)
    for place, term in enumerate(terms):
        for variable in term.variables:
            holders[variable].add(place)
    for term, closure in zip(terms, closures, strict=True):
        held = [holders[variable] for variable in term.variables]
        places = set.intersection(*held) if held else range(len(terms))
        containing = Counter(effect for place in places for effect in closures[place])
        absent = {effect for effect, count in containing.items() if count == counts[effect]}
        tested = testable_part(fit, effects.rows(absent))
        assumed = absent - closure
        yield beyond(tested, testable_part(fit, effects.rows(assumed))) if assumed else tested


def _partial(fit: Estimate) -> Iterator[Subspace]:
    """Each term after all the others, as if every factor had contrasts that sum to zero."""
    effects = PureEffects(fit)
    for term in effects.layout.terms:
        yield testable_part(fit, effects.rows(introduced(term)))


_SUBSPACES: dict[str, Callable[[Estimate], Iterator[Subspace]]] = {
    "overall": lambda fit: iter([model_subspace(fit)]),
    "sequential": _sequential,
    "hierarchical": _hierarchical,
    "partial": _partial,
}


def term_subspaces(fit: Estimate, kind: str) -> Iterator[Subspace]:
    """What each row of a table of this kind tests."""
    return _SUBSPACES[kind](fit)


def _includes_mean(fit: Estimate, kind: str) -> list[bool]:
    """Whether taking each term away also takes away the constant."""
    ones = fit.factorization.constant_effects
    return [
        bool(np.square(ones @ s.basis[:, s.given :]).sum() > 1e-16 * (ones @ ones))
        for s in term_subspaces(fit, kind)
    ]


def partly_estimable_notes(fit: Estimate, kind: str, dfs: list[float]) -> list[str]:
    if kind == "overall" or not fit.factorization.split.aliased.size:
        return []
    short = [
        f"{term.label} ({df:.0f} of {len(term.columns)} df)"
        for term, df in zip(fit.layout.terms, dfs, strict=True)
        if df < len(term.columns)
    ]
    if not short:
        return []
    remedy = " Type II tests, anova(2), lose less to empty cells." if kind == "partial" else ""
    return [
        "Empty cells or aliased columns leave only part of some terms estimable, and only that "
        f"part is tested: {', '.join(short)}.{remedy}"
    ]


#: A model is a sum of pure effects, which do not depend on how the factors are coded. Each is named
#: by a product of vectors and a set of factors: the interaction contrasts of those factors,
#: averaged over the levels of all others. A term brings in the pure effects that no earlier term
#: has, and implies those of all subsets of its factors.
Effect = tuple[frozenset[int], frozenset[int]]


def _subsets(items: Iterable[int]) -> Iterable[frozenset[int]]:
    pool = tuple(items)
    sizes = range(len(pool) + 1)
    return map(frozenset, chain.from_iterable(combinations(pool, size) for size in sizes))


def _introduced_by(block: ColumnBlock) -> set[Effect]:
    full = {f for f, coding in zip(block.factors, block.codings, strict=True) if coding.is_full}
    return {(frozenset(block.vectors), frozenset(block.factors) - part) for part in _subsets(full)}


def introduced(term: TermColumns) -> set[Effect]:
    return {effect for block in term.blocks for effect in _introduced_by(block)}


def implied(term: TermColumns) -> set[Effect]:
    return {(frozenset(s.vectors), part) for s in term.blocks for part in _subsets(s.factors)}


class PureEffects:
    """The pure effects of one fit, as combinations of its coefficients."""

    def __init__(self, fit: Estimate) -> None:
        self._fit, self.layout = fit, fit.layout.coded or fit.layout
        self._blocks: dict[frozenset[int], list[ColumnBlock]] = defaultdict(list)
        self._n_levels: dict[int, int] = {}
        for block in self.layout.blocks:
            self._blocks[frozenset(block.vectors)].append(block)
            self._n_levels.update(zip(block.factors, block.shape, strict=True))
        self._has_partial_contrasts = any(
            coding.matrix.shape[1] != coding.matrix.shape[0] - (not coding.is_full)
            for block in self.layout.blocks
            for coding in block.codings
        )
        self._cache: dict[Effect, Floats] = {}

    def rows(self, effects: Iterable[Effect]) -> Floats:
        """Independent rows of the hypothesis that these effects are zero."""
        ordered = sorted(effects, key=lambda effect: (sorted(effect[0]), sorted(effect[1])))
        for effect in ordered:
            if effect not in self._cache:
                self._cache[effect] = self._rows_of(effect)
        empty = np.empty((0, self._fit.layout.n_columns))
        rows = np.vstack([empty, *(self._cache[effect] for effect in ordered)])
        return rows[independent_rows(rows)] if self._has_partial_contrasts else rows

    def _rows_of(self, effect: Effect) -> Floats:
        vectors, contrasted = effect[0], sorted(effect[1])
        shape = [self._n_levels[factor] - 1 for factor in contrasted]
        rows = np.zeros((math.prod(shape), self._fit.layout.n_columns))
        for block in self._blocks[vectors]:
            if not block.factors:
                # Such a column is the same in every cell, so no contrast involves it.
                rows[:, block.columns] = not contrasted
                continue
            nested = [self._nesting[f] for f in block.factors if f in self._nesting]
            factors = sorted({*block.factors, *(f for grid, _ in nested for f in grid)})
            if not effect[1] <= set(factors):
                continue
            values = block.on_grid(factors)
            averaged = [factor for factor in factors if factor not in contrasted]
            for factor in averaged:
                if factor in self._nesting:
                    grid, shares = self._nesting[factor]
                    values = values * spread_axes(shares[..., None], grid, factors)
                else:
                    values = values / self._n_levels[factor]
            full_shape = [*(self._n_levels[factor] for factor in factors), len(block.columns)]
            size = np.abs(values).max()
            values = np.broadcast_to(values, full_shape).sum(
                axis=tuple(map(factors.index, averaged))
            )
            for axis in range(len(contrasted)):
                values = np.delete(values, 0, axis) - values.take([0], axis)
            values = np.where(np.abs(values) > 1e-12 * size, values, 0.0)
            rows[:, block.columns] = values.reshape(len(rows), -1)
        return rows

    @cached_property
    def _nesting(self) -> dict[int, tuple[tuple[int, ...], Floats]]:
        """For each factor that appears only within others: a grid, and its levels' shares there.

        A nested factor is averaged over the levels that each parent has, so it makes no
        difference whether its labels are reused from one parent to the next.
        """
        layout = self.layout
        sets = [frozenset(f for s in term.blocks for f in s.factors) for term in layout.terms]
        always_with = {
            factor: frozenset.intersection(*(factors for factors in sets if factor in factors))
            for factor in self._n_levels
        }
        nesting = {}
        for factor, companions in always_with.items():
            parents = {other for other in companions if factor not in always_with[other]}
            occupancy = self._fit.sample.occupied_cells
            block = next((s for s in occupancy if parents | {factor} <= set(s.factors)), None)
            if not parents or block is None:
                continue
            grid = tuple(f for f in block.factors if f in parents or f == factor)
            others = tuple(axis for axis, f in enumerate(block.factors) if f not in grid)
            occupied = np.array(occupancy[block].any(axis=others))
            axis = grid.index(factor)
            occupied |= ~occupied.any(axis=axis, keepdims=True)
            nesting[factor] = grid, occupied / occupied.sum(axis=axis, keepdims=True)
        return nesting
