"""The variables of a formula: the names and expressions that its operators combine."""

import ast
from dataclasses import dataclass, field, replace

from linmod.design.formula.spelling import quote, unquote


@dataclass(slots=True)
class Variable:
    """Two variables are equal when they are one expression, however it was spelt."""

    key: str
    #: How coefficients and tables name it.
    label: str = field(compare=False)
    #: How a formula spells it.
    code: str = field(compare=False)
    tree: ast.expr = field(compare=False, repr=False)

    def __hash__(self) -> int:
        return hash(self.key)

    @classmethod
    def of(cls, tree: ast.expr) -> "Variable":
        text = ast.unparse(tree)
        if isinstance(tree, ast.Name):
            name = unquote(tree.id)
            is_ambiguous = name == "Intercept" or ":" in name
            return cls(quote(name), f"`{name}`" if is_ambiguous else name, text, tree)
        if (quoted := quoted_name(tree)) is not None:
            return cls(quote(quoted), text, text, tree)
        return cls(text, text, text if called_name(tree) else f"{{{text}}}", tree)

    @classmethod
    def of_column(cls, name: str, label: str | None = None) -> "Variable":
        tree: ast.expr = ast.Name(code := quote(name))
        if code == name != "Intercept":
            return cls(name, name, name, tree)
        if "`" in name or name in ("", "."):
            tree = ast.Call(ast.Name("Q"), [ast.Constant(name)], [])
        return cls.of(tree) if label is None else replace(cls.of(tree), label=label)

    @property
    def column_name(self) -> str | None:
        """The name, if the variable is a name alone."""
        return column_named_by(self.tree)

    @property
    def operand(self) -> str:
        """How to spell it in arithmetic, where a formula's braces would make a set."""
        text = ast.unparse(self.tree)
        return text if isinstance(self.tree, ast.Name | ast.Call) else f"({text})"

    def as_absorbed(self) -> "Variable":
        """After a bar it is a factor, and so another variable than it is before the bar."""
        return replace(self, key=f"| {self.key}")

    @property
    def is_absorbed(self) -> bool:
        return self.key.startswith("| ")

    @property
    def is_offset(self) -> bool:
        return self.key.startswith("offset(") and called_name(self.tree) == "offset"

    def names(self) -> set[str]:
        """Every name in the expression that could be a column."""
        found: set[str] = set()
        pending: list[ast.AST] = [self.tree]
        while pending:
            node = pending.pop()
            if (quoted := quoted_name(node)) is not None:
                found.add(quoted)
            elif isinstance(node, ast.Name):
                found.add(unquote(node.id))
            elif isinstance(node, ast.Call) and (name := called_name(node)) is not None:
                found.add(name.rpartition(".")[0])
                pending += [*node.args, *node.keywords]
            else:
                pending += ast.iter_child_nodes(node)
        return found - {""}


def called_name(node: ast.AST) -> str | None:
    """The name of the function, if the node calls one by name."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id
    return None


def quoted_name(node: ast.AST) -> str | None:
    """The column's name, if the node is patsy's `Q("name")`."""
    match node:
        case ast.Call(ast.Name("Q"), [ast.Constant(str() | int() as name)], []):
            return str(name)
    return None


def column_named_by(node: ast.expr) -> str | None:
    return unquote(node.id) if isinstance(node, ast.Name) else quoted_name(node)
