import sys

import pytest


@pytest.fixture(autouse=True)
def closed_figures():
    """Tests and the docstrings' examples leave figures open, and matplotlib warns past 20."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
