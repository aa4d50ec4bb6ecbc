import pytest

from tests import support


@pytest.fixture
def small():
    return support.small()
