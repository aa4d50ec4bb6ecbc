"""Linear mixed models."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

from linmod.base.model import Model, first_arguments, with_specification
from linmod.base.records import SavedModel
from linmod.base.refit import KEPT_ROWS, Change
from linmod.base.specification import RowOptions, specify_parsed
from linmod.design.arrays import ArrayColumns, array_model
from linmod.design.data.frames import Frame
from linmod.design.draws import Draw
from linmod.design.formula.scope import caller_scope
from linmod.design.formula.syntax import parse
from linmod.design.formula.terms import Formula
from linmod.design.formula.variables import Variable
from linmod.design.model_specs import formula_text
from linmod.design.records.expressions import Functions
from linmod.design.store import NOT_SAVED, absent
from linmod.errors import (
    ArgumentError,
    ConvergenceWarning,
    FormulaError,
    InferenceWarning,
    OptionError,
    shorten,
    warn,
)
from linmod.estimators.gls import report as error_report
from linmod.estimators.gls.family import Part, presence
from linmod.estimators.gls.specification import (
    StructuredSpecification,
    StructureOptions,
    parts_after,
)
from linmod.estimators.gls.structures import separate
from linmod.estimators.mixed.estimation import estimate
from linmod.estimators.mixed.notation import (
    GIVEN_GROUPS,
    Arguments,
    Bar,
    Declared,
    read_bar,
    read_fixed,
    split_bars,
    update_terms,
)
from linmod.estimators.mixed.report import DF_METHODS, doubts
from linmod.estimators.mixed.results import MixedLMResults
from linmod.estimators.mixed.series import with_structures
from linmod.estimators.mixed.structure import (
    FactorRecord,
    MixedOptions,
    RandomFactor,
    RandomPart,
    read_columns,
)
from linmod.options import checked, choose, flag, whole_number
from linmod.records.typed import Json, read, write
from linmod.report.summary import warn_about

_OPTIMIZERS = (None, "newton", "bfgs", "lbfgs", "cg", "powell", "nm")


class MixedLM(Model):
    """A linear mixed model, for rows that come in groups, such as repeated measurements.

    The model is `y = Xβ + Zb + ε`. The fixed effects β are shared by all groups. The random effects
    b differ between groups, and Z holds their columns. Both b and the errors ε are normal, with
    covariance matrices G and R. So the covariance of y is `Z G Z' + R`.

    Parameters
    ----------
    formula : str or array
        A formula with random terms in lme4's notation: `(1 | g)`, `(1 + x | g)`, uncorrelated
        `(1 + x || g)`, nested `(1 | a/b)` or crossed `(1 | a) + (1 | b)`. Or the response y.
    data : frame or array
        The data, or for an array y the matrix X.
    groups : str, array or Series, optional
        In place of random terms, as in statsmodels: the group of each row. "a:b", a list of
        columns or a MultiIndex makes a group of each combination.
    exog_re, re_formula : optional
        With `groups`: the columns of the random effects, as a matrix or as text such as "~ x".
        By default there is an intercept alone.
    vc_formula : dict, optional
        With `groups`: named variance components within them, such as {"class": "0 + C(class)"}.
    sigma : structure, optional
        The structure of R, as in `nlme::lme`: `AR1`, `AR`, `Exchangeable`, `VarPower` or
        `VarByGroup`, or a product or a list of them. Correlated errors must share a group of every
        random term. `AR1` and `AR` take the smallest groups as their series by default. A vector,
        or a column's name, gives known variances.
    weights : str, array or Series, optional
        Inverse variances of the errors ε, up to a common factor.
    subset, missing, freq_weights, eval_env, endog, exog
        As for `OLS`. The copies of a row with a frequency weight are in the same groups.

    See Also
    --------
    GLS : The same structures of the errors, without random effects.

    Examples
    --------
    >>> import linmod
    >>> firms = linmod.datasets.load("grunfeld")
    >>> fit = linmod.MixedLM("log(invest) ~ log(value) + (1 | firm)", firms).fit()
    >>> fit.fe_params.round(3).to_dict()
    {'Intercept': -1.762, 'log(value)': 0.934}
    >>> serial = linmod.MixedLM(fit.formula, firms, sigma=linmod.AR1(time="year")).fit()
    >>> round(serial.sigma.rho, 2)
    0.86
    """

    _factors: tuple[RandomFactor, ...]
    #: If `groups=` was given, the columns that it stands for; empty if it is an expression.
    _group_columns: tuple[str, ...] | None
    #: The structures of the errors as they were given, without any default groups.
    _parts: tuple[Part, ...]

    @checked
    def __init__(
        self,
        formula: Any = None,
        data: Any = None,
        groups: Any = None,
        exog_re: Any = None,
        *,
        re_formula: str | None = None,
        vc_formula: Mapping[str, str] | None = None,
        sigma: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        eval_env: Mapping[str, Any] | int | None = None,
        endog: Any = None,
        exog: Any = None,
    ) -> None:
        formula, data = first_arguments(formula, data, endog, exog)
        if formula is None or data is None or isinstance(data, str):
            raise ArgumentError(
                "A mixed model needs a formula and then its data, as in MixedLM('y ~ x + (1 | g)', "
                "df), or arrays, as in MixedLM(y, X, groups)."
            )
        # The copy is safe from later edits to the user's arrays.
        self._arguments = copy.deepcopy(Arguments(groups, re_formula, vc_formula, exog_re))
        (structures, known), scope, arrays = separate(sigma), caller_scope(eval_env), None
        if isinstance(formula := formula_text(formula), str):
            frame = Frame(data)
        else:
            formula, frame, _, arrays = array_model(formula, data)
        self._parts = tuple(Part.read(structure, frame, scope) for structure in structures)
        options = RowOptions(subset, missing, weights, freq_weights, known)
        self._read(formula, frame, options, scope, arrays)

    def _record(self) -> Json:
        names = self._group_columns
        column = names[0] if names and len(names) == 1 else names
        given = self._specification
        sigma = StructureOptions.of(given) if isinstance(given, StructuredSpecification) else None
        return write(MixedOptions(tuple(map(FactorRecord.of, self._factors)), column, sigma))

    @classmethod
    def _from_record(cls, saved: SavedModel, functions: Functions) -> Self:
        model, options = super()._from_record(saved, functions), read(MixedOptions, saved.options)
        model._factors = tuple(each.factor(functions) for each in options.factors)
        column, model._arguments = options.group_column, absent(NOT_SAVED)
        model._group_columns = (column,) if isinstance(column, str) else column
        if options.sigma is not None:
            model._specification = options.sigma.added_to(model._specification)
        return model

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Any,
        re_formula: str | None = None,
        vc_formula: Mapping[str, str] | None = None,
        subset: Any = None,
        **options: Any,
    ) -> Self:
        """Make the model as statsmodels does. This is the same as calling the class.

        Parameters
        ----------
        formula, data, re_formula, vc_formula, subset, **options
            As for `MixedLM`.

        Returns
        -------
        MixedLM
            A model that is ready for `fit()`.

        Examples
        --------
        >>> import linmod
        >>> firms = linmod.datasets.load("grunfeld")
        >>> linmod.mixedlm("log(invest) ~ log(value)", firms, groups="firm").fit().cov_re.round(3)
               firm
        firm  0.455
        """
        return cls(
            formula, data, re_formula=re_formula, vc_formula=vc_formula, subset=subset, **options
        )

    def _read(
        self,
        formula: str | Formula,
        frame: Frame,
        options: RowOptions,
        scope: Mapping[str, Any],
        arrays: ArrayColumns | None = None,
    ) -> None:
        """`formula` is text, or else the formula that was made for some arrays."""
        text = None
        if isinstance(formula, str):
            text, (fixed_text, bars) = formula, split_bars(formula)
            if (response := parse(fixed_text).response) is None:
                raise FormulaError(
                    f"{shorten(text)!r} has no response. Name one, as in 'y ~ (1 | g)'."
                )
            declared, labels = self._declare(bars, response, frame, scope)
            formula = read_fixed(fixed_text, response, declared, frame)
        else:
            declared, labels = self._declare([], formula.response, frame, scope)
        arrays, intercept = (None, None) if arrays is None else arrays.narrowed(formula)
        options = replace(options, present={**options.present, **presence(self._parts)})
        fixed = specify_parsed(formula, text, frame, options, scope, intercept, arrays)
        random = RandomPart(declared, fixed, (frame, labels), scope)
        if gaps := random.gaps():
            options = replace(options, present={**options.present, **gaps})
            fixed = specify_parsed(formula, text, frame, options, scope, intercept, arrays)
        self._factors = random.factors(fixed)
        self._specification = with_structures(fixed, self._parts, self._factors, labels, scope)

    def _declare(
        self, bars: Sequence[Bar], response: Variable, frame: Frame, scope: Mapping[str, Any]
    ) -> tuple[list[Declared], Frame]:
        """The random terms, and a frame that has their groups."""
        arguments, self._group_columns = self._arguments, None
        if bars and (
            given := [name for name, value in vars(arguments).items() if value is not None]
        ):
            raise OptionError(
                f"The formula has random terms, so {given[0]}= does not apply. Leave one out."
            )
        if any(bar.is_removed for bar in bars):
            raise FormulaError("A random term cannot be subtracted. Leave it out of the formula.")
        if bars:
            declared = [Declared(term) for bar in bars for term in read_bar(bar, response)]
            read_columns(declared, frame)
            return declared, frame
        if arguments.groups is None:
            raise FormulaError(
                "The model has no random effects. Add a term such as (1 | g) to the formula, pass "
                "groups=, or use OLS."
            )
        group, columns = arguments.read_groups(frame, scope)
        names = tuple(filter(None, (variable.column_name for variable in group)))
        self._group_columns = names if len(names) == len(group) else ()
        declared = arguments.declare(group, response, frame, scope)
        return declared, frame.holding(read_columns(declared, frame) | columns)

    def _restated(self, change: Change) -> Model:
        old, model = self._specification, copy.copy(self)
        options = change.options_for(old)
        # The gaps in the random terms are found again, for the new terms.
        kept = {name: rows for name, rows in options.present.items() if name == KEPT_ROWS}
        options = replace(options, present=kept)
        model._parts = parts_after(change, self._parts, old)
        if old.arrays is not None:
            formula = change.formula_for(old)[0]
            frame = change.frame_for(old, formula)
            model._read(formula, frame, options, change.scope, old.arrays)
            return with_specification(model, change.completed(old, model._specification))
        bars = split_bars(str(old.text))[1]
        if isinstance(change.formula, Formula):
            formula, terms = update_terms(change.formula, bars, ".")
        else:
            formula, terms = update_terms(old.sample.formula, bars, change.formula or ".")
        text = " + ".join([formula.text, *(term.bar.text for term in terms)])
        encoders = [old.sample.encoder, *(factor.grouping.encoder for factor in self._factors)]
        encoders += [t.specification.sample.encoder for f in self._factors for t in f.terms]
        if change.data is not None:
            names = self._group_columns
            if names and not any(name.startswith(GIVEN_GROUPS) for name in names):
                text_of_groups = ":".join(Variable.of_column(name).code for name in names)
                groups = names[0] if len(names) == 1 else text_of_groups
                model._arguments = replace(self._arguments, groups=groups)
            for option in ("groups", "exog_re"):
                change.check_carried(option, getattr(model._arguments, option), old)
        frame = change.frame_for(old, formula, [v for term in terms for v in term.variables])
        text = str(old.text) if change.formula is None else text
        model._read(text, frame, options, change.scope_for(*encoders))
        return with_specification(model, change.completed(old, model._specification))

    def _drawn(self, draw: Draw) -> Model:
        model = with_specification(self, self._specification.drawn(draw))
        model._factors = tuple(factor.drawn(draw) for factor in self._factors)
        return model

    @checked
    def fit(
        self,
        reml: bool = True,
        *,
        df: str = "satterthwaite",
        maxiter: int = 100,
        method: Any = None,
    ) -> MixedLMResults:
        """Estimate the variances, and with them the fixed and the random effects.

        Parameters
        ----------
        reml : bool
            True uses restricted maximum likelihood (REML), whose variances are less biased. False
            uses ordinary maximum likelihood.
        df : {"satterthwaite", "kenward-roger"}
            How tests and intervals allow for the error in the estimated variances. Satterthwaite's
            method gives each its own degrees of freedom. Kenward and Roger's also enlarges the
            standard errors and scales F, which matters with few groups of unequal size. It needs
            REML, and no parameter of `sigma` to estimate.
        maxiter : int
            The most Newton steps in a search. The search for `sigma` may take twice as many.
        method : str or list of str, optional
            The name of an optimizer, accepted for statsmodels scripts. The maximum does not depend
            on it, and Newton's method finds it in every case.

        Returns
        -------
        MixedLMResults
            Start with its `summary()`.

        Examples
        --------
        >>> import linmod
        >>> birds = linmod.datasets.load("penguins")
        >>> model = linmod.MixedLM("body_mass_g ~ bill_length_mm + (1 | island)", birds)
        >>> model.fit(df="kenward-roger").tidy()["df"].round(1).to_dict()
        {'Intercept': 5.9, 'bill_length_mm': 339.5}
        """
        for name in method if isinstance(method, list | tuple) else [method]:
            choose("method", name, _OPTIMIZERS)
        reml, maxiter = flag("reml", reml), whole_number("maxiter", maxiter, 1)
        df = choose("df", df, DF_METHODS)
        if df == "kenward-roger" and not reml:
            raise OptionError(
                "Kenward and Roger's method rests on the REML estimates of the variances, so it "
                'cannot go with reml=False. Leave out one of reml=False and df="kenward-roger".'
            )
        fit, state, whitener = estimate(self._specification, self._factors, reml, maxiter, df)
        warn_about(fit)
        notes = doubts(list(zip(self._factors, state.factors, strict=True)), state)
        model = self
        if state.errors is not None:
            notes += filter(None, [error_report.doubts(state.errors)])
            model = with_specification(self, replace(self._specification, whitener=whitener))
        if notes:
            warn(" ".join(notes), InferenceWarning if state.converged else ConvergenceWarning)
        return MixedLMResults(model, fit, state)

    @property
    def n_groups(self) -> int:
        """The number of groups of the first grouping factor."""
        return self._factors[0].grouping.n_groups

    @property
    def group_labels(self) -> list[Any]:
        """The label of each group of the first grouping factor."""
        return list(self._factors[0].grouping.levels)


mixedlm = MixedLM.from_formula
