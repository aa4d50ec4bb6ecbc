"""The kinds of record in a file. Only the fields named here are ever written.

This table is the format. A renamed attribute keeps its old name here, as "stored=attribute". Any
other change needs a new version and a migration; see `file`.
"""

from dataclasses import dataclass
from functools import cached_property
from importlib import import_module


@dataclass(frozen=True)
class RecordKind:
    name: str
    #: Within linmod, as "module:Class".
    path: str
    #: The attributes that are stored, each without its leading underscore.
    stored: str = ""
    #: Those that hold rows or the user's options, and that say so if a loaded model uses them.
    absent: str = ""

    @cached_property
    def cls(self) -> type:
        module, name = self.path.split(":")
        found: type = getattr(import_module(f"linmod.{module}"), name)
        return found

    @cached_property
    def fields(self) -> dict[str, str]:
        """The attribute for each name in the file."""
        pairs = (field.rpartition("=") for field in self.stored.split())
        return {stored or attribute.lstrip("_"): attribute for stored, _, attribute in pairs}


def _kinds(module: str, *rows: tuple[str, ...]) -> list[RecordKind]:
    """Each row is a class's name, its stored fields and any absent ones."""
    return [RecordKind(name, f"{module}:{name}", *fields) for name, *fields in rows]


_SPECIFICATION = "sample whitener text arrays row_values remark"
_FIT = "sample problem method split working computed_ssr constant is_exact"
_COVARIANCE = "name description scale df"
_MODEL = "_specification"
_RESULTS = "model _specification _fit _covariance"
_PENALIZED = f"{_MODEL} _standardize _screen"

_TABLE = [
    # The formula, and how new data become rows of the design.
    *_kinds("design.formula.terms", ("Formula", "response terms has_intercept offsets")),
    *_kinds("design.formula.variables", ("Variable", "key label code")),
    *_kinds(
        "design.formula.evaluation",
        ("Recipe", "variable expression columns label_columns is_rowwise"),
    ),
    *_kinds("saving.expressions", ("Named", "name is_users")),
    *_kinds("design.data.matching", ("ColumnType", "kind levels is_ordered time_zone")),
    *_kinds(
        "design.encoder",
        ("FittedVariable", "recipe levels n_vectors is_repeatable=fitted_values"),
        ("Encoder", "predictors offsets response _types", "columns positions"),
    ),
    *_kinds("design.arrays", ("ArrayColumns", "names constant has_names is_labelled labels")),
    *_kinds("design.rows", ("RowValues", "values recipe label is_constant")),
    *_kinds(
        "design.layout",
        ("Coding", "matrix suffixes is_full"),
        ("Strip", "vectors factors codings columns"),
        ("TermColumns", "label variables strips"),
        ("Layout", "names terms intercept"),
    ),
    *_kinds(
        "design.origin",
        ("Move", "shift margins sources weights"),
        ("Origin", "shifts shifted moves constant"),
    ),
    *_kinds("design.matrix", ("Design", "layout origin n_rows", "vectors codes")),
    # What is known of the rows.
    *_kinds(
        "design.absent",
        (
            "CountedRows",
            "count n_outside_subset n_zero_weight n_missing missing_by_variable",
            "all_labels positions",
        ),
    ),
    *_kinds(
        "design.census",
        ("Predictor", "values codes is_factor levels mean count"),
        ("Census", "predictors masses is_whole"),
    ),
    *_kinds(
        "design.sample",
        (
            "Sample",
            "formula design offset rows encoder units occupied_cells census",
            "response shared",
        ),
    ),
    *_kinds(
        "core.streaming",
        (
            "CountedWhitener",
            "precisions frequencies correlation order series estimated nobs "
            "log_determinant=known_log_determinant mass=known_mass",
        ),
    ),
    *_kinds("base.specification", ("Specification", _SPECIFICATION, "options source")),
    # The fit and its covariance.
    *_kinds("linalg.doubledouble", ("DoubleDouble", "high low")),
    *_kinds(
        "linalg.rank",
        (
            "RankSplit",
            "kept aliased triangle inverse effects residual_norm dependencies tolerances distances",
        ),
    ),
    *_kinds("core.problem", ("Problem", "design centre whitener offset_size", "target")),
    *_kinds("core.fit", ("Fit", _FIT)),
    *_kinds(
        "core.aliasing",
        ("Aliasing", "computed_null tolerances errors basis origin minimum_norm known_columns"),
    ),
    *_kinds(
        "core.restricted",
        (
            "RestrictedFit",
            f"{_FIT} parent rows values freedom free_basis row_sizes remaining_aliasing "
            "allows_zero",
        ),
    ),
    *_kinds("inference.satterthwaite", ("ClusterSpectra", "vectors values starts")),
    *_kinds(
        "inference.covariance",
        ("Covariance", _COVARIANCE),
        ("Sandwich", f"{_COVARIANCE} middle blind spectra"),
    ),
    # Least squares.
    *_kinds("estimators.linear.models", ("OLS", _MODEL), ("WLS", _MODEL)),
    *_kinds(
        "estimators.linear.results", ("RegressionResults", f"{_RESULTS} _fit_options", "_clusters")
    ),
    *_kinds("estimators.gls.model", ("GLS", _MODEL)),
    *_kinds(
        "estimators.gls.structures",
        ("AR1", "rho time groups step"),
        ("AR", "p phi time groups step"),
        ("Exchangeable", "rho groups"),
        ("VarPower", "power covariate reference"),
        ("VarByGroup", "ratios groups"),
        ("Ratios", "levels numbers"),
    ),
    *_kinds("estimators.gls.variables", ("NotKept", "title"), ("Part", "structure", "variables")),
    *_kinds(
        "estimators.gls.specification",
        (
            "StructuredSpecification",
            f"{_SPECIFICATION} parts known is_reml maxiter",
            "options source df",
        ),
    ),
    *_kinds("estimators.gls.family", ("Range", "low high is_decay")),
    *_kinds(
        "estimators.gls.estimation",
        ("Parameter", "name estimate std_error range is_on_boundary"),
        (
            "ErrorEstimate",
            "structures parameters residual_sd is_reml llf is_converged facts notes doubts",
        ),
    ),
    *_kinds(
        "estimators.gls.satterthwaite",
        ("StructureCovariance", f"{_COVARIANCE} deviations scale_errors structure_errors"),
    ),
    *_kinds(
        "estimators.gls.results", ("GLSResults", f"{_RESULTS} _fit_options _state", "_clusters")
    ),
    # Penalized fits.
    *_kinds(
        "estimators.penalized.models",
        ("Ridge", _PENALIZED),
        ("Lasso", _PENALIZED),
        ("ElasticNet", f"{_PENALIZED} l1_ratio", "_penalty"),
        ("SCAD", f"{_PENALIZED} a", "_penalty"),
    ),
    *_kinds(
        "estimators.penalized.results",
        ("Tuning", "criterion description table converged"),
        (
            "PenalizedResults",
            "model _specification _problem _coefficients _working _deviations _tuning alpha df ssr "
            "rsquared converged",
        ),
    ),
    # Robust fits.
    *_kinds("estimators.robust.rlm", ("RLM", _MODEL, "_norm _tuning")),
    *_kinds(
        "estimators.robust.rlm_results",
        (
            "RLMState",
            "norm tuning scale_tuning scale_source scale zero_within converged iterations "
            "n_reduced n_rejected n_free",
        ),
        ("RLMResults", f"{_RESULTS} _state"),
    ),
    *_kinds("estimators.robust.quantile", ("QuantReg", _MODEL)),
    *_kinds(
        "estimators.robust.quantile_results",
        ("QuantRegState", "q loss null_loss rival converged iterations n_crossed"),
        ("QuantRegResults", f"{_RESULTS} _state"),
    ),
    # Mixed models.
    *_kinds(
        "estimators.mixed.model", ("MixedLM", f"{_MODEL} _factors _group_column", "_arguments")
    ),
    *_kinds("estimators.mixed.groups", ("Grouping", "label encoder members", "codes")),
    *_kinds(
        "estimators.mixed.structure",
        ("Effects", "specification names is_correlated"),
        ("RandomFactor", "grouping terms is_component"),
    ),
    *_kinds(
        "estimators.mixed.satterthwaite", ("MixedCovariance", f"{_COVARIANCE} root deviations")
    ),
    *_kinds(
        "estimators.mixed.state",
        (
            "FactorState",
            "basis loadings root rank covariance_errors effects conditional trade_offs sizes",
        ),
        ("MixedState", "reml llf converged n_iterations has_no_residual factors gain is_flat"),
    ),
    *_kinds("estimators.mixed.results", ("MixedLMResults", f"{_RESULTS} _state _joint")),
    *_kinds("estimators.mixed.reduction", ("Grouped", "codes n_groups values")),
    *_kinds("estimators.mixed.joint", ("JointEffects", "roots whole cells holds_rows")),
    # Additive models.
    *_kinds("estimators.additive.model", ("Additive", _MODEL, "_smooths")),
    *_kinds("smoothers.basis", ("Basis", "knots is_cubic")),
    *_kinds(
        "estimators.additive.state",
        ("TermTest", "squares df"),
        (
            "Component",
            "label argument smoother set_by basis directions line start has_line edf "
            "is_cramped whole nonlinear concurvity",
        ),
        (
            "AdditiveState",
            "components coefficients root overlap ties edf df_for_tests ssr centered_tss converged",
        ),
    ),
    *_kinds("estimators.additive.results", ("AdditiveResults", f"{_RESULTS} _state")),
    # Transformations.
    *_kinds(
        "estimators.transform.functions", ("Power", "lmbda shift divisor is_plain"), ("Arcsine",)
    ),
    *_kinds("estimators.transform.integral", ("Tabulated", "knots values slopes domain known")),
    *_kinds("estimators.transform.smearing", ("Smearing", "nodes masses")),
    *_kinds("estimators.transform.profile", ("Peak", "lmbda llf std_error converged is_perfect")),
    *_kinds(
        "estimators.transform.results",
        ("TransformedState", "transformation smearing name notes errors"),
        ("TransformedResults", f"{_RESULTS} _state"),
    ),
    *_kinds(
        "estimators.transform.both_sides",
        (
            "BothSidesState",
            "transformation smearing peak is_estimated limits llf_at_0 llf_at_1 maxiter "
            "n_not_positive",
        ),
        ("BothSidesResults", f"{_RESULTS} _state"),
    ),
    *_kinds("estimators.alternating.estimation", ("ACE", _MODEL), ("AVAS", _MODEL)),
    *_kinds("estimators.alternating.curves", ("Curve", "knots values is_line")),
    *_kinds(
        "estimators.alternating.results",
        ("TermEstimate", "label kind curve deviation"),
        ("AlternatingState", "response terms mean rsquared smoother iterations converged"),
        ("AlternatingResults", "model _specification _state"),
    ),
]

KINDS = {kind.name: kind for kind in _TABLE}
