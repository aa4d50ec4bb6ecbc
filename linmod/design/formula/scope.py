"""What the names in a formula can mean, besides columns."""

import builtins
import contextlib
import importlib
import pickle
import sys
from collections import ChainMap
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from types import FrameType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.formula.functions.factors import CONTRAST_NAMES
from linmod.errors import FormulaError, OptionError, show, user_frame

#: The caller's variables, by name.
Scope = Mapping[str, Any]

#: These keep their meaning whatever the caller has defined.
FIXED_NAMES: dict[str, Any] = {"TRUE": True, "FALSE": False, "NA": np.nan, "NULL": None}
FIXED_NAMES |= {"Inf": np.inf, "np": np, "numpy": np, **CONTRAST_NAMES}

_FALLBACKS: dict[str, Any] = {"T": True, "F": False, "pi": np.pi, "pd": pd}
_FALLBACKS |= {
    name: getattr(builtins, name)
    for name in ("bool", "dict", "float", "int", "len", "list", "range", "sorted", "str")
}
_INLINE_SCOPES = ("<listcomp>", "<dictcomp>", "<setcomp>", "<genexpr>")
#: The packages that send a script's own functions to other processes, by means of cloudpickle.
_SEND_FUNCTIONS = ("cloudpickle", "joblib", "loky", "dask", "distributed")
_IS_SENDING: ContextVar[bool] = ContextVar("is_sending", default=False)


def caller_scope(eval_env: Scope | int | None = None) -> Scope:
    """The variables where linmod was called, `eval_env` frames further up, or as given."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if eval_env is not None and type(eval_env) is not int:
        raise OptionError(
            f"eval_env must be a dict of names or a number of stack frames, not {show(eval_env)}."
        )
    if eval_env is not None and eval_env < 0:
        return {}
    frame = user_frame()[0]
    for _ in range(eval_env or 0):
        frame = frame.f_back or frame
    layers = [frame.f_locals]
    while frame.f_code.co_name in _INLINE_SCOPES and frame.f_back is not None:
        frame = frame.f_back
        layers.append(frame.f_locals)
    return ChainMap(*layers, frame.f_globals)


def look_up(name: str, scope: Scope) -> tuple[bool, Any]:
    """Whether a name is known, and its value."""
    for names in (FIXED_NAMES, scope, _FALLBACKS):
        if name in names:
            return True, names[name]
    return False, None


class Kept:
    """A function or constant of the caller's. If it cannot be pickled, the model still can."""

    def __init__(self, name: str, value: Any) -> None:
        self.name, self._value, self.is_lost = name, value, False

    @property
    def value(self) -> Any:
        if self.is_lost:
            raise FormulaError(
                f"{self.name} did not survive pickling. Define it at the top level of a module "
                "that both processes can import"
            )
        return self._value

    def __deepcopy__(self, memo: dict[int, Any]) -> "Kept":
        return self

    def __reduce__(self) -> tuple[Callable[..., "Kept"], tuple[str, bytes | str]]:
        if (cloudpickle := _cloudpickle_for(sys._getframe().f_back)) is not None:
            token = _IS_SENDING.set(True)
            try:
                with contextlib.suppress(Exception):
                    return _restore, (self.name, cloudpickle.dumps(self.value))
            finally:
                _IS_SENDING.reset(token)
        if isinstance(self._value, ModuleType):
            return _restore_module, (self.name, self._value.__name__)
        payload = b""
        # Pickling an arbitrary object can fail with any error at all.
        with contextlib.suppress(Exception):
            payload = pickle.dumps(self.value)
        return _restore, (self.name, payload)


def _cloudpickle_for(frame: FrameType | None) -> Any:
    """cloudpickle, if the frame that is pickling expects it. Only the stack tells who that is."""
    # A function may refer to its own model, which must not start on the function again.
    if _IS_SENDING.get():
        return None
    while frame is not None and frame.f_globals.get("__name__") == "pickle":
        frame = frame.f_back
    package = "" if frame is None else frame.f_globals.get("__name__", "").partition(".")[0]
    if package not in _SEND_FUNCTIONS:
        return None
    return sys.modules.get(f"{package}.externals.cloudpickle") or sys.modules.get("cloudpickle")


def _restore_module(name: str, module: str) -> Kept:
    try:
        return Kept(name, importlib.import_module(module))
    except ImportError:
        return _restore(name, b"")


def _restore(name: str, payload: bytes) -> Kept:
    kept = Kept(name, None)
    try:
        kept._value = pickle.loads(payload)
    except Exception:
        kept.is_lost = True
    return kept
