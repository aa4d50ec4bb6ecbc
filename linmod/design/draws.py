"""A bootstrap draw: which of a model's rows it holds, and with what response."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from linmod.types import Floats, Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class Draw:
    #: Places among the rows in use, which may repeat. None for all the rows, as they stand.
    places: Ints | None = None
    #: Where whole clusters were drawn: the cluster of each old row, and for each new row how many
    #: times its cluster had been drawn before.
    clusters: Ints | None = None
    copies: Ints | None = None
    #: The response of each new row, in place of its own.
    response: Floats | None = None
    #: Whether `places` repeats each row by its frequency, so that no frequencies remain.
    spells_out: bool = False

    def pick(self, values: Floats | None) -> Floats | None:
        return values if values is None or self.places is None else values[self.places]

    def renews(self, codes: Ints) -> bool:
        """Whether each of these groups lies within a cluster, and so is drawn whole."""
        return self.clusters is not None and lies_within(codes, self.clusters)

    def groups(self, codes: Ints) -> tuple[Ints, Ints, Ints]:
        """The group of each new row, and each such group's old code and number as a copy.

        A group that is drawn twice becomes two groups. One that is not drawn has no code.
        """
        count = int(codes.max()) + 1
        keys = (codes if self.places is None else codes[self.places]).astype(np.intp)
        if self.copies is not None and self.renews(codes):
            keys += count * self.copies
        new, found = pd.factorize(keys, sort=True)
        return new, found % count, found // count


def lies_within(inner: Ints, outer: Ints) -> bool:
    """Whether the rows of each inner group all have one outer group."""
    one_of = np.empty(int(inner.max()) + 1, dtype=outer.dtype)
    one_of[inner] = outer
    return bool((one_of[inner] == outer).all())
