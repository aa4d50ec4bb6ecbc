"""The frame that a model was made from, kept so that the model can be made again."""

from collections.abc import Iterable

import numpy as np

from linmod.design.data.checksums import address
from linmod.design.data.columns import Column
from linmod.design.data.frames import Frame
from linmod.design.formula.variables import Variable
from linmod.design.sample import columns_in
from linmod.errors import DataError


class Source:
    """The columns read, as they were, and a reference to the user's frame for any others."""

    def __init__(self, frame: Frame) -> None:
        self.read = frame.snapshot()
        self._original: Frame | None = frame

    def __getstate__(self) -> dict[str, object]:
        # Unused columns do not belong in a pickle: they may be large, or private.
        return {"read": self.read, "_original": None}

    def frame_for(self, variables: Iterable[Variable]) -> Frame:
        """A frame that has what the variables need, and agrees with the columns already read."""
        as_read, variables = self.read.snapshot(), list(variables)
        as_read.check({name for variable in variables for name in columns_in(variable, as_read)})
        if self._original is None:
            as_read.note = " A pickled model keeps only the columns that it used; pass data=."
            return as_read
        current = self._original.reopened()
        if self._agrees_with(current):
            current.adopt(as_read)
            return current
        as_read.note = (
            " The data have been edited since the fit; pass data= to use them as they are."
        )
        for variable in variables:
            if unread := [name for name in columns_in(variable, current) if name not in as_read]:
                raise DataError(f"Column {min(unread)!r} may not match the rows.{as_read.note}")
        return as_read

    def _agrees_with(self, current: Frame) -> bool:
        return all(
            name in current and _are_equal(current.column(name), column)
            for name, column in self.read.read_columns()
        ) and current.labels.equals(self.read.labels)


def _are_equal(first: Column, second: Column) -> bool:
    is_plain = isinstance(first.dtype, np.dtype) and first.dtype == second.dtype
    if is_plain and address(first.to_numpy()) == address(second.to_numpy()):
        return True
    return first.reset_index(drop=True).equals(second.reset_index(drop=True))
