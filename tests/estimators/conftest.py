import pytest

from ssmd_jax.svm import describe_backend


def pytest_runtest_setup(item):
    if (
        describe_backend().startswith("xla")
        and "xla" not in item.name
        and "stored" not in item.name
    ):
        pytest.skip("without the extension each of its shapes would be compiled")
