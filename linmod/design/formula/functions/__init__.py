"""The functions that a formula can call without any import."""

from linmod.design.formula.functions import bases, elementary, factors
from linmod.design.formula.functions.registry import FUNCTIONS, Builtin

__all__ = ["FUNCTIONS", "Builtin", "bases", "elementary", "factors"]
