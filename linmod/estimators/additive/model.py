"""The additive model, and the reading of its `s(...)` terms."""

import ast
import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

from linmod.base.model import Model
from linmod.base.records import SavedModel
from linmod.base.refit import Change
from linmod.base.specification import RowOptions, Specification, specify_parsed
from linmod.design.data.frames import Frame
from linmod.design.formula.scope import caller_scope, look_up
from linmod.design.formula.terms import Formula, term_label
from linmod.design.formula.variables import Variable, called_name
from linmod.design.matrix import Design
from linmod.design.model_specs import formula_text
from linmod.design.records.expressions import Functions
from linmod.design.sample import formula_for
from linmod.design.store import NOT_SAVED, absent
from linmod.errors import ArgumentError, FormulaError, OptionError, did_you_mean, listing
from linmod.estimators.additive.fitting import fit_additive
from linmod.estimators.additive.report import warn_about_additive
from linmod.estimators.additive.results import AdditiveResults
from linmod.estimators.additive.system import SmoothTerm
from linmod.options import checked, choose, whole_number
from linmod.smoothers import LocalLinear, NearestNeighbours, Smoother, Spline
from linmod.smoothers.base import check_df

_KINDS: dict[str, tuple[type[Smoother], tuple[str, ...]]] = {
    Spline.name: (Spline, ("df", "k", "bs")),
    LocalLinear.name: (LocalLinear, ("df", "span")),
    NearestNeighbours.name: (NearestNeighbours, ("df", "k")),
}
_FOR_GROUPS = (
    "Cross a basis of fixed size, as in ns(x, df=4):g, or add a linear interaction, as in "
    "s(x) + x*g."
)


class Additive(Model):
    """A regression in which some predictors act through smooth curves.

    The model is `y = Xβ + f₁(x₁) + f₂(x₂) + ... + ε`. Here Xβ holds the ordinary (parametric)
    terms, each f is a smooth curve that is estimated from the data, and ε is the error.

    Parameters
    ----------
    formula : str
        As for `OLS`, with terms `s(x, smoother="spline", df=None, ...)` of any expression x.
        `df` is the term's effective degrees of freedom, from 1 for a straight line; without it,
        generalized cross-validation chooses. A "spline" also takes `k`, its number of knots,
        which is 10 by default. "loess" takes `span`, and "knn" takes `k` neighbours, in place of
        `df`.
    data, weights, freq_weights, subset, missing, eval_env
        As for `WLS`.

    See Also
    --------
    OLS : With `ns(x, df=4)` in the formula, it fits a curve of fixed flexibility.
    ace, avas : Transform the response too.

    Examples
    --------
    >>> import linmod
    >>> wages = linmod.datasets.load("wages")
    >>> fit = linmod.Additive("log(wage) ~ s(age) + s(education, df=3) + gender", wages).fit()
    >>> fit.edf.round(2).to_dict()
    {'s(age)': 2.97, 's(education, df=3)': 3.0}
    """

    _smooths: tuple[SmoothTerm, ...]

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
        eval_env: Mapping[str, Any] | int | None = None,
    ) -> None:
        if not isinstance(formula := formula_text(formula), str):
            raise ArgumentError(
                "Additive needs a formula to say which terms are smooth, as in "
                "Additive('y ~ s(x) + z', df). Put the arrays in a frame or a dict."
            )
        frame, options = Frame(data), RowOptions(subset, missing, weights, freq_weights)
        scope = caller_scope(eval_env)
        parsed, self._smooths = _read_smooths(formula_for(formula, frame), scope)
        made = specify_parsed(parsed, formula, frame, options, scope)
        self._specification = _without_smooth_columns(made, self._smooths)

    @classmethod
    def _from_record(cls, saved: SavedModel, functions: Functions) -> Self:
        model = super()._from_record(saved, functions)
        model._smooths = absent(NOT_SAVED)
        return model

    def _restated(self, change: Change) -> Model:
        old, model = self._specification, copy.copy(self)
        scope = change.scope_for(old.sample.encoder)
        formula, model._smooths = _read_smooths(change.formula_for(old)[0], scope, self._smooths)
        text = formula.text if change.formula else str(old.text)
        frame = change.frame_for(old, formula)
        made = specify_parsed(formula, text, frame, change.options_for(old), scope)
        model._specification = _without_smooth_columns(change.completed(old, made), model._smooths)
        return model

    @checked
    def fit(self, *, maxiter: int = 200) -> AdditiveResults:
        """Fit the model, choosing the smoothness of all the terms together.

        Parameters
        ----------
        maxiter : int
            The greatest number of rounds. Each round sets the smoothness of every term in turn.

        Returns
        -------
        AdditiveResults
            Start with its `summary()` and `plot()`.
        """
        specification, maxiter = self._specification, whole_number("maxiter", maxiter, 1, 100_000)
        fit, state = fit_additive(
            specification.sample, specification.whitener, self._smooths, maxiter
        )
        warn_about_additive(fit, state)
        return AdditiveResults(self, fit, state)


def _read_smooths(
    formula: Formula, scope: Mapping[str, Any], known: tuple[SmoothTerm, ...] = ()
) -> tuple[Formula, tuple[SmoothTerm, ...]]:
    """The formula with its smooth terms last, each standing for its argument; and those terms."""
    read = {term.variable: term for term in known}
    for variable in (formula.response, *formula.predictors, *formula.offsets):
        if variable in read:
            continue
        if called_name(variable.tree) == "s" and variable != formula.response:
            read[variable] = _read_term(variable, scope)
        inside = read[variable].variable if variable in read else variable
        if any(called_name(node) == "s" for node in ast.walk(inside.tree)):
            raise FormulaError(
                f"s() must be a term of its own, unlike in {variable.label}. Put any arithmetic "
                "inside it, as in s(log(x))."
            )
    for term in formula.terms:
        if len(term) > 1 and any(variable in read for variable in term):
            raise FormulaError(
                f"A smooth cannot be in an interaction, as in {term_label(term)}. {_FOR_GROUPS}"
            )
    smooths = tuple(read[term[0]] for term in formula.terms if term[0] in read)
    first: dict[Variable, SmoothTerm] = {}
    for smooth in smooths:
        if first.setdefault(smooth.argument, smooth) is not smooth:
            raise FormulaError(
                f"{first[smooth.argument].label} and {smooth.label} smooth the same variable, so "
                "they cannot be told apart. Keep one."
            )
    parametric = [term for term in formula.terms if term[0] not in read]
    terms = (*parametric, *((smooth.variable,) for smooth in smooths))
    return replace(formula, terms=terms), smooths


def _read_term(variable: Variable, scope: Mapping[str, Any]) -> SmoothTerm:
    call, label = variable.tree, variable.label
    assert isinstance(call, ast.Call)
    if len(call.args) != 1:
        raise FormulaError(
            f"s() takes one variable and then named options, as in s(x, df=4), unlike {label}. "
            "Give each variable a smooth of its own."
        )
    options = {str(given.arg): given.value for given in call.keywords}
    try:
        smoother = _smoother(options, lambda node: _setting(node, label, scope))
        return SmoothTerm(replace(variable, tree=call.args[0]), smoother)
    except OptionError as error:
        raise OptionError(f"In {label}: {error}") from None


def _setting(node: ast.expr, label: str, scope: Mapping[str, Any]) -> Any:
    if isinstance(node, ast.Name) and (found := look_up(node.id, scope))[0]:
        return found[1]
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError):
        raise FormulaError(
            f"Cannot read {ast.unparse(node)} in {label}. An option of s() is a number, text in "
            "quotation marks, or the name of a variable that holds one."
        ) from None


def _smoother(given: dict[str, ast.expr], read: Callable[[ast.expr], Any]) -> Smoother:
    if "by" in given:
        raise OptionError(f"a smooth cannot differ between groups. {_FOR_GROUPS}")
    name = read(given.pop("smoother")) if "smoother" in given else Spline.name
    name = choose("smoother", name, _KINDS)
    kind, allowed = _KINDS[name]
    for option in given:
        if option not in allowed:
            raise OptionError(
                f"smoother={name!r} has no option {option!r}.{did_you_mean(option, allowed)} Its "
                f"options are {listing(allowed)}, and the smoothers are {listing(_KINDS)}."
            )
    options = {option: read(node) for option, node in given.items()}
    choose("bs", options.pop("bs", "cr"), ("cr",))
    check_df(options.get("df"), 1)
    if options.get("df") is not None:
        # A smoother's df count the constant, which in a model belongs to the intercept.
        options["df"] += 1
    return kind(**options)


def _without_smooth_columns(made: Specification, smooths: tuple[SmoothTerm, ...]) -> Specification:
    """With only the parametric columns. The smooths' x stay as the design's last vectors."""
    if not smooths:
        return made
    count, sample = len(smooths), made.sample
    design, layout = sample.design, sample.design.layout
    for smooth, fitted in zip(smooths, sample.encoder.predictors[-count:], strict=True):
        if fitted.n_vectors != 1:
            name = smooth.argument.label
            kind = f"{fitted.n_vectors} columns" if fitted.n_vectors else "a factor"
            raise FormulaError(
                f"{smooth.label} needs one column of numbers, but {name} is {kind}. Add it "
                "without s()."
            )
    layout = replace(layout, names=layout.names[:-count], terms=layout.terms[:-count])
    design = Design.centred(layout, design.vectors, design.codes, design.n_rows)
    return replace(made, sample=replace(sample, design=design))
