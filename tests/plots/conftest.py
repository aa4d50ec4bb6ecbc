import matplotlib
import pytest
from matplotlib import pyplot

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def no_showing(monkeypatch):
    monkeypatch.setattr(pyplot, "show", lambda: pytest.fail("A plot must not be shown."))
