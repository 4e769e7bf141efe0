"""Access to ESA's servers: finding the user's offline token, and getting and renewing access tokens with it."""

import base64
import json
import os
import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import requests

from tomomet._config.text import read_text
from tomomet._errors import TomometError
from tomomet._fetch.web import Passing, RefusedError, Web, host, keeps_secrets, one_line, origin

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


TOKEN_URL = "https://iam.maap.eo.esa.int/realms/esa-maap/protocol/openid-connect/token"
USED_FOR = 0.9
"""The share of its stated life after which a token is renewed."""


class Access:
    """Threads can share one."""

    def __init__(self, web: Web, credentials: Credentials, catalogue: str, token_url: str | None) -> None:
        self.web, self._credentials, self._origin = web, credentials, origin(catalogue)
        self._url = token_url or TOKEN_URL
        for flag, url in (("--catalogue", catalogue), ("--token-url", self._url)):
            if not keeps_secrets(url):
                raise TomometError(
                    f"{flag}: tokens go only to https:// addresses or this machine. Give such an address."
                )
        if not credentials.client_secret and not token_url:
            raise TomometError(f"{credentials.source} has a token, but ESA also asks for a client secret. {GET_SECRET}")
        self._lock, self._token, self._until = threading.Lock(), "", 0.0
        self._failure: TomometError | None = None

    def token(self, refused: str | None = None) -> str:
        """A valid token. It is a new one if the present one has been `refused`."""
        with self._lock:
            if self._failure:  # The other threads need not ask again.
                raise self._failure
            if self._token in ("", refused) or time.time() > self._until:
                try:
                    self._token, self._until = self.web.persist("Signing in", self._sign_in)
                except TomometError as error:
                    self._failure = TomometError(str(error))
                    raise self._failure from None
            return self._token

    @contextmanager
    def get(self, url: str, name: str, headers: dict[str, str]) -> Iterator[requests.Response]:
        """One try at a file. If the token is refused, it is renewed once."""
        token = self.token() if origin(url) == self._origin else None
        for is_renewed in (False, True):
            with self.web.request(url, token=token, headers=headers) as response:
                if response.status_code not in (401, 403):
                    yield response
                    return
            if token is None or response.history:
                raise RefusedError(
                    f"{name}: {host(response.url)} answered {response.status_code}. It was sent no token: that goes "
                    "only to the catalogue's own address, and not along a redirect."
                )
            if not is_renewed:
                token = self.token(refused=token)
        if response.status_code == 401:
            raise TomometError(f"{host(url)} refuses even a new access token. Is your account active? {GET_TOKEN}")
        raise RefusedError(f"{name}: your account has no right to this file (403).")

    def _sign_in(self) -> tuple[str, float]:
        own, asked = self._credentials, time.time()
        form = {"grant_type": "refresh_token", "refresh_token": own.token, "scope": "offline_access openid"}
        form |= {"client_id": own.client_id} | ({"client_secret": own.client_secret} if own.client_secret else {})
        with self.web.request(self._url, form=form) as response:
            answer = self.web.json(response) or {}
        if response.status_code != 200:
            raise TomometError(self._explain(response.status_code, answer))
        token, life = answer.get("access_token"), str(answer.get("expires_in"))
        if not isinstance(token, str) or not re.fullmatch(r"[!-~]+", token):
            raise Passing("the answer holds no token")
        return token, asked + USED_FOR * (float(life) if re.fullmatch(r"[1-9]\d*(\.\d*)?", life) else 3600)

    def _explain(self, status: int, answer: dict[str, Any]) -> str:
        own = self._credentials
        if status not in (400, 401, 403):
            return f"{host(self._url)} answered {status} when asked for a token. Check --token-url."
        reason = str(answer.get("error_description") or answer.get("error") or status)
        for secret in filter(None, (own.token, own.client_secret, self._token)):
            reason = reason.replace(secret, "...")
        reason = one_line(re.sub(r"\S{30,}", "...", WEB_TOKEN.sub("...", reason)))
        if "client" in str(answer.get("error")):
            return f"{host(self._url)} refuses the client secret ({reason}). {GET_SECRET}"
        return f"{own.source}: {host(self._url)} refuses its token ({reason}). {GET_TOKEN}"
