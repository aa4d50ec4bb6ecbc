"""The triangular factor of the whitened `[W y]` by Householder QR, block by block."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from linmod.core.problem import Problem
from linmod.design.matrix import Design, Panel
from linmod.linalg.doubledouble import unbiased_group_sums
from linmod.linalg.triangle import from_blocks
from linmod.types import Floats, Ints

_MOST_GROUPS = 200_000


def householder_triangle(problem: Problem) -> Floats:
    design = problem.design
    if design.n_rows < design.n_columns // 2:
        short = np.linalg.qr(problem.whitened_matrix(), mode="r")
        return np.vstack(
            [short, np.zeros((design.n_columns + 1 - len(short), design.n_columns + 1))]
        )
    if problem.whitener.correlation is not None:
        blocks: Iterator[Floats] = iter([problem.whitened_matrix()])
    elif (groups := _groups_of_wide_factors(design)) is not None:
        blocks = _within_and_between(problem, groups)
    else:
        panel = design.whole()
        columns = np.append(panel.columns, design.n_columns)
        blocks = (_in_order(block, columns).T for _, block in problem.whitened_blocks(panel))
    return from_blocks(blocks, design.n_columns + 1)


def _in_order(block: Floats, columns: Ints) -> Floats:
    return block if np.all(np.diff(columns) > 0) else block[np.argsort(columns)]


def _groups_of_wide_factors(design: Design) -> Ints | None:
    """Number the sets of rows that agree on every wide strip without vectors, if they are few."""
    groups = None
    for strip in design.wide:
        if not strip.vectors:
            cells = design.cells(strip, slice(None))
            groups = pd.factorize(cells if groups is None else groups * strip.n_cells + cells)[0]
    if groups is None or groups.max() >= min(design.n_rows // 2, _MOST_GROUPS):
        return None
    return groups


def _within_and_between(problem: Problem, groups: Ints) -> Iterator[Floats]:
    """Few rows with the same cross-product as all of them.

    Rotating the rows of a group leaves one row of weighted means, and deviations from them that
    are zero in the wide factors' columns. So those columns cost by the group, not by the row.
    """
    design = problem.design
    varying = Panel(design, [s for s in design.layout.blocks if s.vectors or not s.is_wide])
    columns = np.append(varying.columns, design.n_columns)
    n_groups = int(groups.max()) + 1
    member = np.empty(n_groups, dtype=np.intp)
    member[groups] = np.arange(design.n_rows)
    members = problem.take(member)
    whole = members.design.whole()

    # Measuring from one member of each group keeps a column that is constant in it exact.
    anchors = np.empty((len(columns), n_groups))
    for rows, block in members.blocks(Panel(members.design, [s for s, _ in varying.places])):
        anchors[:, rows] = block
    weights = problem.whitener.weights
    sizes, offsets = np.zeros(n_groups), np.zeros_like(anchors)
    for rows, block in problem.blocks(varying):
        block -= anchors[:, groups[rows]]
        if weights is not None:
            block *= weights[rows]
        masses = np.ones(block.shape[1]) if weights is None else weights[rows]
        sizes += unbiased_group_sums(groups[rows], masses, n_groups)
        for place, column in enumerate(block):
            offsets[place] += unbiased_group_sums(groups[rows], column, n_groups)
    offsets /= sizes

    def deviations() -> Iterator[Floats]:
        for rows, block in problem.blocks(varying):
            block -= anchors[:, groups[rows]]
            block -= offsets[:, groups[rows]]
            yield (block if weights is None else block * np.sqrt(weights[rows])).T

    within = np.zeros((len(columns), design.n_columns + 1), order="F")
    within[:, columns] = from_blocks(deviations(), len(columns))
    yield within
    for rows, block in members.blocks(whole):
        means = _in_order(block, np.append(whole.columns, design.n_columns))
        means[columns] += offsets[:, rows]
        means *= np.sqrt(sizes[rows])
        yield means.T
