import os

import pytest

pytest_plugins = ["tests.kafka_fixtures"]


def pytest_collection_modifyitems(items):
    """Slow files start first, so that no worker is still busy with one when the others have finished."""
    items.sort(key=lambda item: not item.get_closest_marker("slow"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """In CI every real part is installed, so a skip means that something went untested."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"A skip is a failure in CI: {report.longrepr[-1]}"
    return report


@pytest.fixture(autouse=True, scope="session")
def _no_settings_from_outside():
    """A developer's own PREBUNK_* variables must not steer the commands under test."""
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith("PREBUNK_") and not name.startswith("PREBUNK_TEST_"):
                patch.delenv(name)
        yield
