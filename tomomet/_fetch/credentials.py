"""Finding the user's offline token and ESA's client secret, where other BIOMASS tools keep them."""

import base64
import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from tomomet._errors import TomometError
from tomomet._settings.text import read_text

GET_TOKEN = "ESA issues offline tokens, good for 90 days, at https://portal.maap.eo.esa.int/ini/services/auth/token/"
GET_SECRET = (
    "The client secret is the same for everybody, and ESA prints it in the data access examples at "
    "https://catalog.maap.eo.esa.int/doc/ . Put it in credentials.txt as CLIENT_SECRET=..., or in the variable "
    "ESA_MAAP_CLIENT_SECRET."
)
CLIENT_ID = "offline-token"
KEYS = ("OFFLINE_TOKEN", "CLIENT_SECRET", "CLIENT_ID")
PREFIXES = ("ESA_", "ESA_MAAP_", "MAAP_")
"""A variable must have one, since plain CLIENT_SECRET may be another service's."""
WEB_TOKEN = re.compile(r"eyJ[\w=-]+\.[\w=-]+\.[\w=-]*")


@dataclass(frozen=True)
class Credentials:
    source: str
    """Where the token was found."""
    token: str = field(repr=False)
    client_secret: str = field(repr=False)
    client_id: str


def find_credentials(file: str | None) -> Credentials:
    """The token is that of `file`, or else the first that has not expired. The secret may come from another place."""
    places = [*([] if file is None else [(file, _read_given(file))]), *_usual_places()]
    tokens = [place for place in (places if file is None else places[:1]) if "OFFLINE_TOKEN" in place[1]]
    if not tokens:
        where = f"{file}: holds no OFFLINE_TOKEN" if file else "No token of ESA's was found, and downloads need one"
        raise TomometError(
            f"{where}. {GET_TOKEN} . Save it as token.txt in this folder or in ~/.maap, or name its file with "
            "--credentials, or set ESA_OFFLINE_TOKEN. Only --list works without."
        )
    source, own = min(tokens, key=lambda place: _expired_on(place[1]["OFFLINE_TOKEN"]) is not None)
    if day := _expired_on(own["OFFLINE_TOKEN"]):
        raise TomometError(f"{source}: its token expired on {day:%Y-%m-%d}. {GET_TOKEN}")
    client = next((keys for keys in (own, *(keys for _, keys in places)) if "CLIENT_SECRET" in keys), own)
    return Credentials(
        source, own["OFFLINE_TOKEN"], client.get("CLIENT_SECRET", ""), client.get("CLIENT_ID", CLIENT_ID)
    )


def _read_given(file: str) -> dict[str, str]:
    if os.path.exists(path := os.path.expanduser(file)):
        return _read(Path(path))
    if WEB_TOKEN.search(file) or len(file) > 200:  # It may be the token itself, which must not be printed.
        raise TomometError("--credentials takes the name of a file. Save the token in one, and give that.")
    raise TomometError(f"{file}: does not exist. Check the path.")


def _usual_places() -> Iterator[tuple[str, dict[str, str]]]:
    names = {key: name for key in KEYS for prefix in PREFIXES[::-1] if os.environ.get(name := prefix + key, "").strip()}
    yield names.get("OFFLINE_TOKEN", ""), {key: _bare(os.environ[name]) for key, name in names.items()}
    for folder in (Path(), Path(os.path.expanduser("~/.maap"))):
        for name in ("credentials.txt", "token.txt"):
            with suppress(TomometError, OSError):
                keys = _read(folder / name)
                # Files of these names may hold another service's secrets, which ESA must not be sent.
                if WEB_TOKEN.fullmatch(keys.get("OFFLINE_TOKEN", "")) or _names_our_client(keys):
                    yield str(folder / name), keys


def _names_our_client(keys: dict[str, str]) -> bool:
    return "CLIENT_SECRET" in keys and keys.get("CLIENT_ID", CLIENT_ID) == CLIENT_ID


def _read(path: Path) -> dict[str, str]:
    """``KEY=value`` lines, or the token alone. Either way the token may be broken over lines."""
    found, key = {"OFFLINE_TOKEN": ""}, "OFFLINE_TOKEN"
    for line in read_text(path, limit=100_000, errors="replace").splitlines():
        line = re.sub(r"(^|\s)#.*", "", line)
        # A piece of a token may end in the padding of base64.
        if (match := re.fullmatch(r"\s*(?:export\s+|set\s+)?([A-Za-z_]\w{0,40})\s*[=:]([^=].*|)", line)) and (
            match[2].strip() or match[1].upper().endswith(KEYS)
        ):
            key = next((known for known in KEYS if match[1].upper().endswith(known)), match[1])
            found[key] = match[2]
        elif key == "OFFLINE_TOKEN" or not found[key].strip():
            found[key] += line
    return {key: value for key in KEYS if (value := _bare(found.get(key, "")))}


def _bare(text: str) -> str:
    return re.sub(r"^Bearer\s|[\s\\\u200b\ufeff]", "", text.strip().strip("\"'\u201c\u201d")).strip("\"'")


def _expired_on(token: str) -> datetime | None:
    with suppress(ValueError, LookupError, TypeError, OverflowError, OSError):
        seconds = json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))["exp"]
        if seconds and (end := datetime.fromtimestamp(seconds, UTC)) < datetime.now(UTC):
            return end
    return None
