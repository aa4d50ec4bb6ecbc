"""Bounds on the size of a model, checked before any large allocation."""

from linmod.errors import FormulaError

MAX_FORMULA_LENGTH = 200_000
MAX_TERMS = 10_000
MAX_COLUMNS = 10_000
#: Brackets within brackets.
MAX_NESTING = 50
#: Operations applied one to the result of another, within one expression.
MAX_CHAIN = 150
#: Pairs of terms that the operators of one formula may multiply.
MAX_PRODUCTS = 200_000
#: Combinations of levels in one term.
MAX_CELLS = 100_000
#: Factors in an interaction whose lower-order terms are not all in the model.
MAX_UNLISTED_MARGINS = 7
#: Columns of one polynomial or spline.
MAX_BASIS = 200


def too_many_levels(label: str, n_levels: int) -> FormulaError:
    return FormulaError(
        f"{label} has {n_levels:,} levels, and a model may have at most {MAX_COLUMNS:,} columns. "
        "If it identifies rows, leave it out; if it is a quantity, use it as numbers. OLS and WLS "
        "can absorb its effects after a bar, as in 'y ~ x | firm'."
    )


FEWER_COLUMNS = (
    "Use fewer terms or levels. OLS and WLS can absorb a large factor after a bar, as in "
    "'y ~ x | firm'."
)
