"""Designs for regressions of linmod's own making."""

from collections.abc import Sequence

import numpy as np

from linmod.design.formula.functions.contrasts import full_coding
from linmod.design.layout import Layout, Strip, TermColumns, constant_strip
from linmod.design.matrix import Design
from linmod.types import Floats, Ints


def design_of_vectors(vectors: Sequence[Floats]) -> Design:
    """An intercept and these columns."""
    names = [f"x{place}" for place in range(len(vectors))]
    terms = tuple(
        TermColumns(name, frozenset([name]), (Strip((place,), (), (), np.array([place + 1])),))
        for place, name in enumerate(names)
    )
    layout = Layout(("Intercept", *names), terms, constant_strip(0))
    return Design.centred(layout, vectors, (), len(vectors[0]))


def design_of_factor(codes: Ints, n_levels: int) -> Design:
    """An indicator for each level."""
    coding = full_coding(range(n_levels))
    term = TermColumns(
        "levels", frozenset(["levels"]), (Strip((), (0,), (coding,), np.arange(n_levels)),)
    )
    return Design.centred(Layout(coding.suffixes, (term,), None), (), [codes], len(codes))
