"""Findings, the notes that hold them in attributes, and the errors and warnings that cross between processes."""

import pickle
import pkgutil
from importlib import import_module

import numpy as np
import pytest
from support.findings import codes, warns

import tomomet
from tomomet import TomometError, TomometWarning
from tomomet._errors import FileError, with_message
from tomomet._findings import Code, Finding, Severity, add_notes, notes_of, warn
from tomomet._readers.stack.choices import SeveralStacksError

TILTED = Finding(Code.NOT_FLATTENED, "The ground rises.")


def subclasses(base):
    return [base, *(found for direct in base.__subclasses__() for found in subclasses(direct))]


def test_every_error_keeps_its_class_and_fields_when_it_is_pickled_or_given_another_message():
    for module in pkgutil.walk_packages(tomomet.__path__, "tomomet."):
        if module.name != "tomomet.__main__":
            import_module(module.name)
    several = SeveralStacksError("Choose one.")
    several.names = ["north", "south"]
    errors = [kind("Bad.") for kind in subclasses(TomometError) if kind is not FileError]
    for error in (*errors, several, FileError("a.tif", "is truncated", "Copy it again.")):
        message = str(error)
        longer = with_message(error, f"{error} More.")
        for given, expected in ((error, message), (longer, f"{message} More.")):
            back = pickle.loads(pickle.dumps(given))
            assert (type(back), str(back), vars(back)) == (type(error), expected, vars(error))


def test_a_warning_names_its_source_and_holds_its_finding_without_it():
    with warns(Code.NOT_FLATTENED) as caught:
        warn(TILTED, source="stack.zarr")
    back = pickle.loads(pickle.dumps(caught[0]))
    assert (type(back), str(back), back.finding) == (TomometWarning, "stack.zarr: The ground rises.", TILTED)


def test_a_warning_can_be_made_of_text_alone():
    back = pickle.loads(pickle.dumps(TomometWarning("Mine.")))
    assert (str(back), back.finding) == ("Mine.", Finding(Code.OTHER, "Mine.", Severity.WARNING))


def test_the_stack_level_counts_from_the_caller():
    with pytest.warns(TomometWarning) as caught:
        warn(TILTED, stacklevel=1)
    assert caught[0].filename == __file__


def test_notes_are_plain_strings_and_each_is_there_once():
    attrs = {}
    add_notes(attrs, [])
    assert attrs == {}
    attrs["notes"] = [TILTED.text, "Mine."]
    add_notes(attrs, [TILTED, TILTED])
    assert attrs == {"notes": [TILTED.text, "Mine."], "note_codes": ["not_flattened", "other"]}
    assert {type(code) for code in attrs["note_codes"]} == {str}
    assert notes_of(attrs) == [TILTED, Finding(Code.OTHER, "Mine.")]


@pytest.mark.parametrize(
    ("attrs", "expected"),
    [
        ({"notes": None}, []),
        ({"notes": "A"}, [Code.OTHER]),
        ({"notes": "A", "note_codes": "no_data"}, [Code.NO_DATA]),
        ({"notes": np.array(["A", "B"]), "note_codes": np.array(["no_data", "newer"])}, [Code.NO_DATA, Code.OTHER]),
        ({"notes": ["B"], "note_codes": ["no_data", "bad_track"]}, [Code.OTHER]),
    ],
    ids=["none", "the user's", "one from netCDF", "an unknown code", "one removed by the user"],
)
def test_notes_as_users_bring_them(attrs, expected):
    assert codes(notes_of(attrs)) == expected
