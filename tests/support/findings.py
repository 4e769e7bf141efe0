"""Checks of findings by their codes. Any `TomometWarning` that a test does not expect is an error."""

import re
import warnings
from contextlib import contextmanager

import pytest

from tomomet import TomometWarning


def codes(findings):
    return [finding.code for finding in findings]


@contextmanager
def warns(*expected, match=None):
    """Expect a warning with each of these codes, whose message has the pattern `match` if one is given.

    Yields a list, which holds those warnings once the block has ended. Any others are issued again.
    """
    found = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield found
    for record in caught:
        warning = record.message
        is_expected = isinstance(warning, TomometWarning) and warning.finding.code in expected
        if is_expected and re.search(match or "", str(warning)):
            found.append(warning)
        else:
            warnings.warn_explicit(warning, record.category, record.filename, record.lineno)
    if missing := set(expected) - {warning.finding.code for warning in found}:
        pytest.fail(f"No warning has the code {', '.join(sorted(missing))} and the pattern {match!r}.")


@contextmanager
def ignoring(*ignored):
    """Let warnings with these codes pass, in a block or as the decorator of a test."""
    with warnings.catch_warnings(action="always", category=TomometWarning):
        show_other = warnings.showwarning

        def show(warning, *details):
            if not isinstance(warning, TomometWarning):
                show_other(warning, *details)
            elif warning.finding.code not in ignored:
                raise warning

        warnings.showwarning = show
        yield
