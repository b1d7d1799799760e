import pytest

from tests.formula.common import make_data, no_warnings


@pytest.fixture
def data():
    return make_data()


@pytest.fixture(autouse=True)
def _a_false_alarm_fails_the_test():
    with no_warnings():
        yield
