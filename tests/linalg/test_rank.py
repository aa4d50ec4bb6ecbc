import numpy as np
import pytest

from linmod.linalg.rank import split_rank
from linmod.linalg.triangle import from_blocks, from_cross_product, norms
from tests.support import close, ssr_and_rank


def test_blocks_and_cross_product_give_the_same_factor():
    matrix = np.random.default_rng(0).normal(size=(100, 6))
    by_blocks = from_blocks(np.array_split(matrix.copy(), 30), 6)
    close(by_blocks.T @ by_blocks, matrix.T @ matrix)
    close(from_cross_product(matrix.T @ matrix), by_blocks)


def test_norms_neither_overflow_nor_underflow():
    close(norms(np.array([[3e200, 3e-200, 0], [4e200, 4e-200, 0]])), [5e200, 5e-200, 0])


@pytest.mark.parametrize("seed", range(20))
def test_planted_dependencies_are_found_in_any_units(seed):
    rng = np.random.default_rng(seed)
    matrix, response = rng.normal(size=(40, 9)), rng.normal(size=40)
    planted = np.sort(rng.choice(9, rng.integers(1, 5), replace=False))
    for column in planted:
        matrix[:, column] = matrix[:, :column] @ rng.normal(size=column)
    scaled = matrix * 10.0 ** rng.integers(-30, 30, 9)
    triangle = from_blocks([np.column_stack([scaled, response])], 10)
    split = split_rank(triangle, 1e-13 * norms(scaled), 40)
    assert split.aliased.tolist() == planted.tolist()
    close(split.residual_norm**2, ssr_and_rank(matrix, response)[0])
    gaps = scaled[:, split.kept] @ split.dependencies - scaled[:, planted]
    assert np.all(norms(gaps) <= 1e-10 * norms(scaled[:, planted]))
