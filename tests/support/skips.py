"""A pytest plugin. With ``--strict-skips``, as in CI, a test that skips for an unexpected reason fails."""

import pytest

TOO_SLOW = "takes long: run with --slow"
NO_SAMPLES = "no sample data: set TOMOMET_SAMPLES"
NO_SUCH_SETTING = "this release of jax does not have the setting"
EXPECTED = (TOO_SLOW, NO_SAMPLES, NO_SUCH_SETTING)


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that take minutes to compile")
    parser.addoption("--strict-skips", action="store_true", help="fail if a test skips for want of a program, say")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: runs only with --slow")


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not item.config.getoption("--slow"):
        pytest.skip(TOO_SLOW)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    return _failed_if_unexpected((yield), item.config)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report(collector):
    """A whole file skips if a module that it needs cannot be imported."""
    return _failed_if_unexpected((yield), collector.config)


def _failed_if_unexpected(report, config):
    if report.skipped and config.getoption("--strict-skips"):
        reason = report.longrepr[-1] if isinstance(report.longrepr, tuple) else "it is marked to fail"
        if reason.removeprefix("Skipped: ") not in EXPECTED:
            report.outcome, report.longrepr = "failed", f"This must not skip in CI. {reason}"
    return report
