"""The checks of single rows, and of small groups of them."""

from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from linmod.base.inference import estimate_of
from linmod.core.solver import solve
from linmod.diagnostics import cooks
from linmod.diagnostics.checks import masking
from linmod.diagnostics.checks.code import literal
from linmod.diagnostics.checks.finding import CAUTION, CONCERN, OK, SOME, STRONG, Cause, Finding
from linmod.diagnostics.checks.subject import SAMPLE_ROWS, Subject
from linmod.display.numbers import fixed, p_statement, significant
from linmod.errors import InferenceError, LinmodError
from linmod.inference.distributions import t_critical, t_two_sided
from linmod.inference.sandwich import basis_rows
from linmod.types import Floats, Ints

#: Skewed or correlated errors also make groups of rows stand out, so a concern needs more.
_STRONG_FOR_GROUP = 5e-4
_SOME_INFLUENCE = 0.025
_MOST_TOGETHER = 4
_CHECK_THEM = (
    "Check such rows for errors, and ask whether they differ in kind, so that the model lacks a "
    "term. If they are sound, keep them and report how much they matter."
)
_GROUPS: WeakKeyDictionary[Subject, masking.Outlying | None] = WeakKeyDictionary()


def _basis(subject: Subject, most_work: float) -> Floats | None:
    """Q, if a search among groups of rows can be made and would be quick."""
    fit, n = subject.fit, len(subject.fit.residuals)
    is_plain = subject.can_drop_rows and fit.whitener.frequencies is None
    if not (is_plain and fit.rank and fit.df_resid >= 10) or subject.is_shrunk:
        return None
    return subject.basis if n <= SAMPLE_ROWS and n * fit.rank <= most_work else None


def _hidden_group(subject: Subject) -> masking.Outlying | None:
    """Several rows that stand apart from the rest, and bend the fit towards themselves."""
    if subject not in _GROUPS:
        fit, found = subject.fit, None
        if fit.nobs >= 3 * fit.rank and (basis := _basis(subject, 2e5)) is not None:
            far = [np.abs(v - np.median(v)) for v in (fit.problem.target, *fit.design.vectors)]
            in_x = sum(np.square(each / (each.mean() or 1.0)) for each in far[1:])
            starts = [np.abs(subject.errors), far[0], *([np.asarray(in_x)] if far[1:] else [])]
            found = masking.outlying_group(basis, subject.errors, starts)
        is_found = found and len(found.rows) > 1 and found.p_value < SOME
        _GROUPS[subject] = found if is_found else None
    return _GROUPS[subject]


def _without(subject: Subject, rows: Ints) -> Cause | None:
    if not subject.can_refit or len(rows) > subject.fit.df_resid / 3:
        return None
    group = _hidden_group(subject)
    if group is not None and np.isin(group.rows, rows).all() and (~group.agrees).sum() > len(rows):
        condition = f"among the {group.agrees.sum():,} rows that agree best"
        return Cause(condition, partial(subject.on_rows, group.agrees))
    return Cause(f"without {subject.rows(rows)}", partial(subject.without, rows))


def _are(subject: Subject, rows: Ints, one: str, many: str) -> str:
    """The opening of a sentence on some rows."""
    return f"R{subject.rows(rows)[1:]} {one if len(rows) == 1 else many}"


def _beyond(sizes: Floats, nobs: int, df: float) -> Ints:
    """The rows that Bonferroni's test rejects, the furthest first."""
    rows = np.flatnonzero(sizes > t_critical(SOME / 2 / nobs, df))
    return rows[np.argsort(-sizes[rows], kind="stable")]


def check_outliers(subject: Subject) -> Finding:
    if subject.scaled_residuals is not None:
        return _discounted_rows(subject, subject.scaled_residuals)
    # The leverages of a fit with smooths or random effects are not at hand.
    fit, jackknife = subject.fit, subject.errors if subject.is_shrunk else subject.deletion.external
    kind = "standardized" if subject.is_shrunk else "externally studentized"
    sizes = np.nan_to_num(np.abs(jackknife), posinf=np.inf)
    counts = 1 if fit.whitener.frequencies is None else fit.whitener.frequencies
    nobs, df = int(np.sum(~np.isnan(jackknife) * counts)), fit.df_resid - 1
    largest, rows = int(sizes.argmax()), _beyond(sizes, nobs, df)
    size, p_value = float(jackknife[largest]), min(nobs * float(t_two_sided(sizes.max(), df)), 1.0)
    evidence = (
        f"The largest {kind} residual is {fixed(size)}, in "
        f"{subject.rows(np.array([largest]))}: Bonferroni {p_statement(p_value)}."
    )
    call = subject.method_call("outlier_test(order=True)")
    if fit.whitener.correlation is not None and subject.can_refit and len(rows) > 1:
        # An outlier makes its neighbours look wrong too.
        rest = np.nan_to_num(np.abs(subject.without(rows[:1]).deletion.external))
        rows = np.append(largest, np.intersect1d(rows[1:], _beyond(rest, nobs, df)))
    is_strong, group = p_value < STRONG, _hidden_group(subject)
    if group is not None and not np.isin(group.rows, rows).all():
        also = np.setdiff1d(rows[~group.agrees[rows]], group.rows)
        rows, p_value = np.append(group.rows, also), min(p_value, group.p_value)
        is_strong |= group.p_value < _STRONG_FOR_GROUP
        evidence += (
            f" But outliers can hide each other. A fit to the {group.agrees.sum():,} rows that "
            f"agree best misses {len(group.rows):,} others by {significant(group.distance, 2)} or "
            "more standard errors."
        )
    if not len(rows):
        reading = "No row is further out than chance explains."
        if p_value < 0.2:
            reading = f"{_are(subject, np.array([largest]), 'is', '')} far out, but within chance."
        return Finding(OK, reading, evidence, call, "", p_value, size)
    reading = f"{_are(subject, rows, 'is', 'are')} far from what the other rows predict."
    status = CONCERN if is_strong else CAUTION
    cause = _without(subject, rows)
    ordered = -np.sort(-sizes)[: len(rows) + 1] if len(rows) < len(sizes) else sizes
    if group is None and len(rows) > 2 and (ordered[:-1] < 1.3 * ordered[1:]).all():
        reading += " They do not stand apart, but are the end of a long tail."
        status, cause = CAUTION, None
    return Finding(status, reading, evidence, call, _CHECK_THEM, p_value, size, cause=cause)


def _discounted_rows(subject: Subject, scaled: Floats) -> Finding:
    if np.isnan(scaled).any():
        raise InferenceError("The robust scale is zero, so residuals have no unit.")
    # A robust scale is about as precise as a standard deviation on a third of the df.
    rows = _beyond(np.abs(scaled), subject.fit.nobs, subject.fit.df_resid / 3)
    largest = np.array([np.abs(scaled).argmax()])
    size = float(scaled[largest[0]])
    evidence = f"The largest residual is {fixed(size)} robust scales, in {subject.rows(largest)}."
    call = f"{subject.names.fit}.sresid"
    if not len(rows):
        return Finding(OK, "No row is far out for the robust scale.", evidence, call, size=size)
    reading = (
        f"{_are(subject, rows, 'is', 'are')} far from the fit, which gives such rows less weight."
    )
    return Finding(CAUTION, reading, evidence, call, "Check such rows for errors.", size=size)


def check_influence(subject: Subject) -> Finding:
    if not subject.fit.n_parameters:
        raise InferenceError("The model has no coefficients.")
    plain = subject
    if subject.resists_outliers:
        # Rows far out in x can capture a robust fit too, and then leave it no large residuals.
        own = estimate_of(subject.results)
        plain = replace(subject, fit=solve(own.sample, own.whitener, "auto"))
    distances = np.nan_to_num(plain.deletion.cooks)
    size, largest = float(distances.max()), np.array([distances.argmax()])
    evidence = (
        f"{'By least squares, the' if subject.resists_outliers else 'The'} largest Cook's distance "
        f"is {significant(size, 2)}, in {subject.rows(largest)}."
    )
    call = subject.method_call("get_influence().summary_frame()")
    status, rows, p_value = _influential(plain, distances)
    if len(pinned := np.flatnonzero(plain.deletion.leverage == 1)) and status != CONCERN:
        return _pinned(subject, pinned, call)
    if status == OK:
        reading = (
            f"No row moves the estimates {'much' if size < 0.5 else 'beyond what chance would'}."
        )
        return Finding(OK, reading, evidence, call, "", p_value, size)
    change, shift = _change(subject, rows)
    if subject.resists_outliers and not shift >= 1.5:
        reading = "The rows that would move least squares leave this fit much as it is."
        return Finding(OK, reading, evidence, "", "", p_value, size)
    reading = f"{_are(subject, rows, 'moves', 'together move')} the estimates a long way."
    if change:
        evidence = f"Without {'it' if len(rows) == 1 else 'them'}, {change}. {evidence}"
        call = _call_without(subject, rows) or call
    if is_remote := status == CONCERN and _is_remote(plain, rows):
        reading += f" {'It lies' if len(rows) == 1 else 'They lie'} far out in the predictors."
    found = Finding(status, reading, evidence, call, _CHECK_THEM, p_value, size)
    return replace(found, cause=_without(subject, rows), is_remote=is_remote)


def _is_remote(subject: Subject, rows: Ints) -> bool:
    """Whether they hold two thirds of all that is known of some combination of the coefficients."""
    fit = subject.fit
    return bool(fit.rank and np.linalg.norm(basis_rows(fit, rows), 2) ** 2 > 2 / 3)


def _influential(subject: Subject, distances: Floats) -> tuple[str, Ints, float]:
    """The grade, the rows and their p-value. Deleting them must leave the 50% region."""
    fit = subject.fit
    large = cooks.f_median(fit.n_parameters, fit.df_resid)
    if fit.df_resid >= 10 and (group := _hidden_group(subject)) is not None:
        moved = subject.without(group.rows).fit
        changes = fit.design.times(fit.working.high - moved.working.high)
        changes += fit.problem.centre - moved.problem.centre
        if np.square(fit.whitener.whiten(changes)).sum() > large * fit.rank * fit.scale:
            least = STRONG if _is_remote(subject, group.rows) else _STRONG_FOR_GROUP
            return CONCERN if group.p_value < least else CAUTION, group.rows, group.p_value
    rows, p_value = np.flatnonzero(distances > large), np.nan
    rows = rows[np.argsort(-distances[rows], kind="stable")]
    if (basis := _basis(subject, 2000)) is not None:
        most = min(_MOST_TOGETHER, fit.df_resid // 8)
        if found := masking.influential_group(basis, subject.errors, most, large):
            p_value = found[2]
            if distances.max() > 1 and p_value < 2 * STRONG and not _is_remote(subject, found[0]):
                return CONCERN, rows[distances[rows] > 1], p_value
            if p_value < _SOME_INFLUENCE:
                # Unequal variance also yields groups, but not ones that lie far out together.
                is_clear = len(found[0]) == 1 or _is_remote(subject, found[0])
                return CONCERN if is_clear and p_value < 2 * STRONG else CAUTION, found[0], p_value
    elif len(rows):
        rare = cooks.muller_mok(fit.nobs, fit.n_parameters, fit.has_constant, 2 * STRONG)
        is_outlier = fit.nobs * t_two_sided(subject.deletion.external[rows[0]], fit.df_resid - 1)
        if distances.max() > rare or is_outlier < STRONG:
            return CONCERN, rows, p_value
    rows = rows[distances[rows] > 1]
    return CAUTION if len(rows) else OK, rows, p_value


def _change(subject: Subject, rows: Ints) -> tuple[str, float]:
    """How the coefficient that moves most changes without the rows, in words and in SEs."""
    fit, results = subject.fit, subject.results
    if fit.whitener.frequencies is not None:
        return "", np.inf
    is_kept = np.ones(len(fit.residuals), dtype=bool)
    is_kept[rows] = False
    try:
        other = subject.refit_on(is_kept)
    except LinmodError:
        return "", np.inf
    if estimate_of(other).layout.names != fit.layout.names:
        return "", np.inf
    old, new = np.asarray(results.params), np.asarray(other.params)
    with np.errstate(divide="ignore", invalid="ignore"):
        shifts = np.nan_to_num(np.abs(new - old) / np.asarray(results.bse))
    # Knots and centres move with the rows, so such coefficients do not compare.
    learnt = {p.variable.key for p in subject.predictors if p.fitted.recipe.has_learnt}
    columns = [c for t in fit.layout.terms if not t.variables & learnt for c in t.columns]
    if not (columns := columns or ([] if fit.layout.terms or not fit.rank else [0])):
        return "", np.inf
    column = max(columns, key=lambda each: shifts[each])
    change = f"from {significant(old[column], 3)} to {significant(new[column], 3)}"
    return f"the coefficient of {fit.layout.names[column]} goes {change}", float(shifts[column])


def _call_without(subject: Subject, rows: Ints) -> str:
    sample_rows, fit = subject.fit.sample.rows, subject.names.fit
    labels = subject.labels(rows)
    is_plain = sample_rows.all_labels.is_unique and all(type(v) in (int, str) for v in labels)
    if not (is_plain and len(labels) <= 20 and subject.can_update):
        return ""
    return f"{fit}.update(subset={fit}.resid.index.drop([{', '.join(map(literal, labels))}]))"


def _pinned(subject: Subject, rows: Ints, call: str) -> Finding:
    """Rows of leverage 1. A level of its own gives a row that, and harms no other coefficient."""
    is_alone = np.full(len(rows), subject.fit.absorbed is not None)
    for block in subject.fit.layout.blocks:
        if block.factors:
            cells = subject.fit.design.cells(block, slice(None))
            is_alone |= np.bincount(cells)[cells[rows]] <= 1 + len(block.vectors)
    reading = (
        f"{_are(subject, rows, 'has', 'have')} a leverage of 1: some coefficient rests wholly on "
        "such a row, and no other row can check it."
    )
    evidence = f"The leverage is 1 in {subject.rows(rows)}."
    if is_alone.all():
        advice = "Merge the levels that have so few rows, or do not interpret their coefficients."
        return Finding(CAUTION, reading, evidence, call, advice, size=np.inf)
    advice = "Only more rows with similar predictors can confirm that coefficient."
    return Finding(CONCERN, reading, evidence, call, advice, size=np.inf)
