import os

import pytest

pytest_plugins = ["tests.kafka_fixtures"]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """In CI every real part is installed, so a skip means that something went untested."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"A skip is a failure in CI: {report.longrepr[-1]}"
    return report
