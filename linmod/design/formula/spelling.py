"""Making R's spellings and any column name readable to formulaic and to Python's parser.

Neither copes with every name or string, so each is masked by a placeholder first and put back
once the text is a tree.
"""

import ast
import keyword
import re
from dataclasses import dataclass, field

from linmod.design.limits import MAX_CHAIN, MAX_FORMULA_LENGTH, MAX_NESTING
from linmod.errors import FormulaError, shorten

_WORD = r"(?:[\w.]|[^\x00-\x7f\s])"
_LEXEME = re.compile(
    rf"""(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<quoted>`[^`]+`)
    |(?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?(?!{_WORD})
    |(?:(?:splines|stats|base|MASS)::)?(?P<word>{_WORD}+)
    |(?P<symbol>%in%|\S)""",
    re.VERBOSE | re.DOTALL,
)
_INFIX_WORDS = {"and", "or", "in", "is", "if", "else", "for"}
_CONSTANT_WORDS = {"True", "False", "None"}
_OPERANDS = {"string", "quoted", "number", "word"}
_OPENERS, _CLOSERS = {"(", "[", "{"}, {")", "]", "}"}

# `&`, `|` and `!` become words so that they bind as in R, more loosely than comparisons.
_R_OPERATORS = {"^": "**", "!": " not "}
_R_OPERATORS |= {"&&": " and ", "&": " and ", "||": " or ", "|": " or "}
# These bind more tightly than `*`. Each is marked as `a @ marker @ b`, and regrouped in the tree.
_R_OPERATORS |= {"%in%": "@_in_@", "%%": "@_mod_@", "%/%": "@_floor_@"}
_R_OPERATOR = re.compile(r"\^|%in%|%%|%/%|!(?!=)|&&?|\|\|?")
# R's 1:3, but not a slice or an entry of a dict.
_R_RANGE = re.compile(
    r"(?:(?<=[(,=])\s*(-\d+)|(?<![\w.^])(?<!\*\*)(\d+))\s*:\s*(\d+)(?![\w.^]|\*\*)(?![^\[{]*[\]}])"
)


def quote(name: str) -> str:
    """A column's name as a formula must spell it."""
    if name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f"Q({name!r})" if "`" in name or not name else f"`{name}`"


def unquote(identifier: str) -> str:
    return identifier.strip("`")


@dataclass
class MaskedText:
    """A formula in which every name and string is a plain identifier."""

    source: str
    text: str = ""
    #: Placeholder to name, which keeps its backticks if it needs them.
    names: dict[str, str] = field(default_factory=dict)
    strings: dict[str, str] = field(default_factory=dict)

    def restore(self, text: str) -> str:
        """Masked text as the user wrote it, for messages."""
        originals = self.names | self.strings
        return shorten(re.sub(r"_m\d+_", lambda m: originals.get(m[0], m[0]), text).strip())

    def parse_expression(self, text: str) -> ast.expr:
        """The tree of one masked expression, with real names and strings in it."""
        python = _R_RANGE.sub(r"seq(\1\2, \3)", text)
        python = _R_OPERATOR.sub(lambda match: _R_OPERATORS[match[0]], python)
        try:
            tree = ast.parse(python.strip(), mode="eval").body
            if _depth(tree) > MAX_CHAIN:
                raise RecursionError
            restored = _Restorer(self).visit(tree)
        except (RecursionError, MemoryError):
            raise FormulaError(
                f"{self.restore(text)} chains more than {MAX_CHAIN} operations. Compute it as a "
                "column of the data."
            ) from None
        except (SyntaxError, ValueError) as error:
            if isinstance(error, FormulaError):
                raise
            hint = " Name the column alone, without 'frame$'." if "$" in text else ""
            hint += " Name a variable of your own without '@'." if "@" in text else ""
            raise FormulaError(
                f"Cannot read {self.restore(text)!r} as an expression.{hint} Check its brackets "
                "and operators, and put backticks around a name with spaces or signs."
            ) from None
        assert isinstance(restored, ast.expr)
        return restored


def mask(source: str) -> MaskedText:
    if len(source) > MAX_FORMULA_LENGTH:
        raise FormulaError(
            f"The formula is longer than {MAX_FORMULA_LENGTH:,} characters. Write '.' for all "
            "other columns."
        )
    masked = MaskedText(source)
    lexemes = [(str(m.lastgroup), m[str(m.lastgroup)], m) for m in _LEXEME.finditer(source)]
    pieces: list[str] = []
    depth, after_operand, end = 0, False, 0
    for place, (kind, text, match) in enumerate(lexemes):
        following = lexemes[place + 1][:2] if place + 1 < len(lexemes) else ("", "")
        # A space may stand between a function and its bracket.
        if match.start() > end and not (text == "(" and after_operand):
            pieces.append(" ")
        end, placeholder = match.end(), f"_m{place}_"
        if kind == "word" and _is_syntax(text, after_operand, following):
            pieces.append(text)
            is_not_in = after_operand and (text, following[1]) == ("not", "in")
            after_operand = is_not_in or text in _CONSTANT_WORDS or text.startswith(".")
            continue
        if kind == "string":
            masked.strings[placeholder] = text
        elif kind in ("quoted", "word"):
            is_plain = kind == "word" or (
                text[1:-1].isidentifier() and text[1:-1] not in _CONSTANT_WORDS
            )
            masked.names[placeholder] = unquote(text) if is_plain else text
        elif kind == "symbol":
            depth += (text in _OPENERS) - (text in _CLOSERS)
            _check_symbol(text, depth, source)
        pieces.append(text if kind in ("number", "symbol") else placeholder)
        after_operand = kind in _OPERANDS or text in _CLOSERS
    if depth:
        raise FormulaError(f"A bracket is never closed in {shorten(source)!r}.")
    masked.text = "".join(pieces)
    return masked


def _is_syntax(word: str, after_operand: bool, following: tuple[str, str]) -> bool:
    """Whether a word belongs to Python's grammar here; elsewhere a keyword names a column."""
    if word in _CONSTANT_WORDS:
        return True
    if after_operand:
        return word in _INFIX_WORDS or word == "not" or (word.startswith(".") and word != ".")
    kind, text = following
    if word == "lambda":
        return kind == "word" and text not in _INFIX_WORDS
    return word == "not" and (kind in _OPERANDS or text == "(")


def _check_symbol(symbol: str, depth: int, source: str) -> None:
    if symbol in ("'", '"', "`"):
        raise FormulaError(f"A quotation mark ({symbol}) is never closed in {shorten(source)!r}.")
    if symbol in ("#", "\\", ";"):
        raise FormulaError(
            f"{symbol!r} has no meaning in {shorten(source)!r}. If it is part of a column's name, "
            "put backticks around the name."
        )
    if depth < 0:
        raise FormulaError(f"A bracket is closed but never opened in {shorten(source)!r}.")
    if depth > MAX_NESTING:
        raise FormulaError(
            f"Brackets nest more than {MAX_NESTING} deep in {shorten(source)!r}. Compute the "
            "inner part as a column of the data."
        )


def _depth(tree: ast.AST) -> int:
    depth, level = 0, [tree]
    while level:
        depth += 1
        level = [child for node in level for child in ast.iter_child_nodes(node)]
        depth += max((len(n.values) - 2 for n in level if isinstance(n, ast.BoolOp)), default=0)
    return depth


class _Restorer(ast.NodeTransformer):
    """Puts names and strings back, and gives the logical operators one spelling."""

    def __init__(self, masked: MaskedText) -> None:
        self._masked = masked

    def visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, ast.Lambda | ast.comprehension):
            raise FormulaError(
                f"{shorten(self._masked.source)!r} has a lambda or a comprehension. Define a "
                "function outside the formula, and call it by name."
            )
        node = _regrouped(self.generic_visit(node))
        if isinstance(node, ast.Name):
            if node.id in self._masked.strings:
                return ast.Constant(_read_string(self._masked.strings[node.id]))
            node.id = self._masked.names.get(node.id, node.id)
        elif isinstance(node, ast.keyword) and node.arg:
            node.arg = self._masked.names.get(node.arg, node.arg)
        elif isinstance(node, ast.Attribute):
            node.attr = self._masked.names.get(node.attr, node.attr)
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            node.op = ast.Invert()
        elif isinstance(node, ast.BoolOp):
            joined = node.values[0]
            for value in node.values[1:]:
                operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
                joined = ast.BinOp(joined, operator, value)
            return joined
        return node


def _regrouped(node: ast.AST) -> ast.AST:
    """One of R's `%op%` operators as a node of its own, with R's precedence."""
    match node:
        case ast.BinOp(ast.BinOp(left, ast.MatMult(), ast.Name(marker)) as inner, _, right):
            if marker not in ("_in_", "_mod_", "_floor_"):
                return node
        case _:
            return node

    def applied(operand: ast.expr) -> ast.expr:
        if marker == "_in_":
            return ast.Compare(operand, [ast.In()], [right])
        return ast.BinOp(operand, ast.Mod() if marker == "_mod_" else ast.FloorDiv(), right)

    # A bracket around the left side would make the whole start before it.
    is_product = isinstance(left, ast.BinOp) and isinstance(left.op, ast.Mult | ast.Div)
    if isinstance(left, ast.BinOp) and is_product and left.col_offset == inner.col_offset:
        return ast.copy_location(ast.BinOp(left.left, left.op, applied(left.right)), node)
    return ast.copy_location(applied(left), node)


def _read_string(literal: str) -> str:
    # Python warns of an unknown escape such as "\d" and keeps the backslash; do so quietly.
    known = re.sub(r"\\(.)", lambda m: m[0] if m[1] in "\\'\"ntrxuU" else "\\" + m[0], literal)
    return str(ast.literal_eval(known.replace("\n", "\\n")))


def lexemes(source: str) -> list[re.Match[str]]:
    """The strings, names, numbers and symbols of a formula; `lastgroup` tells which."""
    return list(_LEXEME.finditer(source))
