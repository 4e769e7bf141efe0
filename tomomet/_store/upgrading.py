"""What the stores of earlier releases lack, added as they are opened. Their files are not changed."""

from collections.abc import Mapping
from typing import Any

from tomomet._findings import Code, Finding, add_notes, notes_of

OLD_NOTES = {
    "The stack is not flattened": Code.NOT_FLATTENED,
    "The images look like interferograms": Code.INTERFEROGRAMS,
    "no stack that can measure a forest": Code.IMPLAUSIBLE_KZ,
}
"""Words from the notes of releases up to 0.3.0 that a diagnosis acts on. They do not follow today's messages."""


def with_note_codes(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return a copy of a store's attributes, in which notes that were stored without codes have theirs."""
    upgraded = dict(attrs)
    if "note_codes" not in attrs:
        for note in notes_of(attrs):
            code = next((code for words, code in OLD_NOTES.items() if words in note.text), Code.OTHER)
            add_notes(upgraded, [Finding(code, note.text)])
    return upgraded
