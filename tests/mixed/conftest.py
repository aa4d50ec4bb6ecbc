import pytest


@pytest.fixture
def one_search(monkeypatch):
    """Spare the further starts, which take most of a small fit's time."""
    monkeypatch.setattr("linmod.estimators.mixed.likelihood._FEW_GROUPS", 0)
