"""Effects agree with emmeans, car and multcomp."""

import pytest

import linmod
from tests.support import close, real, reference

WAGES = linmod.datasets.load("wages")


@pytest.mark.parametrize("case", reference("effects"), ids=lambda case: case["call"])
def test_answers(case):
    model = linmod.WLS(case["formula"], WAGES, case["weights"] or 1.0)
    found = eval(f"fit.{case['call']}", {"fit": model.fit(cov_type=case["cov_type"])})
    table = found.table if isinstance(found, linmod.MarginalMeans) else found
    for name, expected in case["columns"].items():
        # multcomp's p-values come from a simulation, whose error is absolute.
        margin = case["tolerance"] if name == "p_value" else 0.0
        close(table[name], expected, rtol=case["tolerance"], atol=margin)


def test_published_examples():
    slope = linmod.OLS("mpg ~ hp*wt", real("mtcars")).fit().slopes("hp").table
    close(slope[["estimate", "std_error"]], [-0.0305076358, 0.0075030015], rtol=1e-8)
    fit = linmod.OLS("time ~ t1 + t2", real("carData::Transact")).fit()
    close(
        fit.delta_method("t1/t2").table[["estimate", "std_error"]], [2.68465257, 0.31898578], 2e-8
    )
