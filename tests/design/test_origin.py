"""The map between working columns and the user's, against the matrices themselves."""

import numpy as np
import pytest

from linmod import OLS
from linmod.linalg.doubledouble import DoubleDouble
from tests.support import close, random_frame


@pytest.mark.parametrize("terms", ["x + z + t", "x*z*t", "0 + a + x + z", "x + z*a + t + x:t"])
def test_joined_moves_are_the_map_between_the_matrices(terms):
    data = random_frame(0, 80).assign(x=lambda d: d.x + 9, z=lambda d: d.z + 20)
    model = OLS(f"y ~ {terms}", data)
    design = model.fit()._estimate.design
    origin, identity = design.origin, np.eye(design.n_columns)
    assert len(origin.moves) > 1
    close(model.exog @ origin.to_user(identity), design.dense(), atol=1e-8)
    close(origin.to_working(model.exog), design.dense(), atol=1e-8)
    close(origin.to_working(design.dense(), sign=-1.0), model.exog, atol=1e-8)
    ones = np.ones(design.n_columns)
    close(origin.to_user_exactly(DoubleDouble.of(ones)).high, origin.to_user(ones), 1e-12)
