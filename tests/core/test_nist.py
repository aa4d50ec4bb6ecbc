import pytest

import linmod
from tests.core import nist

pytestmark = pytest.mark.skipif(
    not nist.FOLDER.is_dir(), reason="NIST's StRD files are absent; set LINMOD_NIST to their folder"
)


@pytest.mark.filterwarnings("ignore:The fit is perfect:linmod.InferenceWarning")
@pytest.mark.parametrize("name", nist.REGRESSIONS)
@pytest.mark.parametrize("from_arrays", [False, True])
def test_regression(name, from_arrays):
    formula, data, estimates, errors = nist.regression(name)
    model = linmod.OLS(formula, data)
    fit = (linmod.OLS(model.endog, model.exog) if from_arrays else model).fit()
    assert nist.correct_digits(fit.params, estimates) >= nist.REGRESSIONS[name][1]
    assert nist.correct_digits(fit.bse, errors) >= (7 if name == "Filip" else 13)


@pytest.mark.parametrize("name", nist.ANOVAS)
def test_anova(name):
    data, certified = nist.anova(name)
    fit = linmod.OLS("y ~ C(group)", data).fit()
    statistics = [fit.fvalue, *(fit.anova(typ).F.iloc[0] for typ in (1, 2, 3))]
    assert nist.correct_digits(statistics, certified) >= nist.ANOVAS[name] - 0.5
