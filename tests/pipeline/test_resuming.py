"""The signature of a stack's files, by which a run that resumes knows whether to compare its input."""

import pytest
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem

from tomomet._pipeline import resuming
from tomomet._readers.source import add_source_files


def signature_of(path):
    stack = xr.Dataset()
    add_source_files(stack, [path])
    return resuming.files_signature(stack)


def test_files_that_cannot_be_listed_count_by_their_paths(tmp_path, monkeypatch):
    def refuse(*args, **options):
        raise RuntimeError("This server lists no folders.")

    monkeypatch.setattr(MemoryFileSystem, "find", refuse)
    for folder in ("memory://stacks", str(tmp_path)):
        assert signature_of(f"{folder}/a") == signature_of(f"{folder}/a") != signature_of(f"{folder}/b")


def test_a_bug_is_not_taken_for_files_that_cannot_be_listed(tmp_path, monkeypatch):
    monkeypatch.setattr(resuming, "_local_entries", lambda path: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        signature_of(str(tmp_path))
