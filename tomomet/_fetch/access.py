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
from tomomet._fetch.web import (
    RefusedError,
    TransientError,
    WebClient,
    host_name,
    is_secure,
    parse_origin,
    printable_line,
)

TOKEN_URL = "https://iam.maap.eo.esa.int/realms/esa-maap/protocol/openid-connect/token"
CLIENT_ID = "offline-token"
TOKEN_PAGE = "https://portal.maap.eo.esa.int/ini/services/auth/token/90dToken.php"
TOKEN_HELP = f"ESA issues offline tokens, good for 90 days, at {TOKEN_PAGE}"
SHORT_LIVED = "its token is a short-lived access token, and downloads need an offline token"
SECRET_HELP = (
    "The client secret is the same for everybody, and ESA prints it in the data access examples at "
    "https://catalog.maap.eo.esa.int/doc/ . Put it in credentials.txt as CLIENT_SECRET=..., or in the variable "
    "ESA_MAAP_CLIENT_SECRET."
)
CREDENTIAL_KEYS = ("OFFLINE_TOKEN", "CLIENT_SECRET", "CLIENT_ID")
VARIABLE_PREFIXES = ("ESA_", "ESA_MAAP_", "MAAP_")
"""An environment variable must have one, since plain CLIENT_SECRET may be another service's. The first is preferred."""
JSON_WEB_TOKEN = re.compile(r"eyJ[\w=-]+\.[\w=-]+\.[\w=-]*")
ASSIGNMENT = re.compile(r"\s*(?:export\s+|set\s+)?([A-Za-z_]\w{0,40})\s*[=:]([^=].*|)")
MAX_SHORT_LIFETIME = 2 * 86400
"""A token that lasts fewer seconds is no offline token. ESA's access tokens are reported to last ten hours."""
RENEWAL_SHARE = 0.9
"""An access token is renewed after this share of its lifetime."""
DEFAULT_LIFETIME = 3600
"""The seconds that an access token is taken to last if the server does not say."""


@dataclass(frozen=True)
class Credentials:
    """What the token service needs to issue access tokens."""

    source: str
    """The file or variable in which the offline token was found."""
    token: str = field(repr=False)
    client_secret: str = field(repr=False)
    client_id: str


@dataclass(frozen=True)
class _KeySource:
    """A file or the environment, with those of the `CREDENTIAL_KEYS` that it sets."""

    name: str
    keys: dict[str, str] = field(repr=False)


def find_credentials(file: str | None) -> Credentials:
    """Return the credentials with the token in `file`, or else with the first that can be used.

    The client secret may come from another place than the token.
    """
    given = [] if file is None else [_KeySource(file, _read_given_file(file))]
    sources = [*given, _read_environment(), *_read_usual_files()]
    with_token = [source for source in given or sources if "OFFLINE_TOKEN" in source.keys]
    if not with_token:
        fault = f"{file}: holds no OFFLINE_TOKEN" if file else "No token of ESA's was found, and downloads need one"
        raise TomometError(
            f"{fault}. {TOKEN_HELP} . Save it as token.txt in this folder or in ~/.maap, or name its file with "
            "--credentials, or set ESA_OFFLINE_TOKEN. Only --list works without."
        )
    chosen = next((source for source in with_token if not _token_fault(source.keys["OFFLINE_TOKEN"])), with_token[0])
    token = chosen.keys["OFFLINE_TOKEN"]
    if token_fault := _token_fault(token):
        raise TomometError(f"{chosen.name}: {token_fault}. {TOKEN_HELP}")
    client = next((source for source in (chosen, *sources) if "CLIENT_SECRET" in source.keys), chosen)
    return Credentials(
        chosen.name, token, client.keys.get("CLIENT_SECRET", ""), client.keys.get("CLIENT_ID", CLIENT_ID)
    )


def _read_given_file(file: str) -> dict[str, str]:
    path = os.path.expanduser(file)
    if os.path.exists(path):
        return _read_keys(Path(path))
    if JSON_WEB_TOKEN.search(file) or len(file) > 200:  # It may be the token itself, which must not be printed.
        raise TomometError("--credentials takes the name of a file. Save the token in one, and give that.")
    raise TomometError(f"{file}: does not exist. Check the path.")


def _read_environment() -> _KeySource:
    """Return the keys that environment variables set, under the name of the token's variable."""
    variables: dict[str, str] = {}
    for key in CREDENTIAL_KEYS:
        for prefix in VARIABLE_PREFIXES:
            if os.environ.get(prefix + key, "").strip():
                variables.setdefault(key, prefix + key)
    keys = {key: _clean_value(os.environ[variable]) for key, variable in variables.items()}
    return _KeySource(variables.get("OFFLINE_TOKEN", ""), keys)


def _read_usual_files() -> Iterator[_KeySource]:
    """Yield the files of credentials in the current folder and in ``~/.maap`` that look like ESA's."""
    for folder in (Path(), Path(os.path.expanduser("~/.maap"))):
        for path in (folder / "credentials.txt", folder / "token.txt"):
            try:
                keys = _read_keys(path)
            except (TomometError, OSError):
                continue
            # Files of these names may hold another service's secrets, which ESA must not be sent.
            is_esa_client = "CLIENT_SECRET" in keys and keys.get("CLIENT_ID", CLIENT_ID) == CLIENT_ID
            if is_esa_client or JSON_WEB_TOKEN.fullmatch(keys.get("OFFLINE_TOKEN", "")):
                yield _KeySource(str(path), keys)


def _read_keys(path: Path) -> dict[str, str]:
    """Return the keys in a file of ``KEY=value`` lines, or of the token alone. The token may be broken over lines."""
    key = "OFFLINE_TOKEN"
    values = {key: ""}
    for line in read_text(path, limit=100_000, errors="replace").splitlines():
        line = re.sub(r"(^|\s)#.*", "", line)
        assignment = ASSIGNMENT.fullmatch(line)
        # A piece of a token may end in the padding of base64, and so look like a key without a value.
        if assignment and (assignment[2].strip() or assignment[1].upper().endswith(CREDENTIAL_KEYS)):
            name, value = assignment.groups()
            key = next((known for known in CREDENTIAL_KEYS if name.upper().endswith(known)), name)
            values[key] = value
        elif key == "OFFLINE_TOKEN" or not values[key].strip():
            values[key] += line
    cleaned = {key: _clean_value(values.get(key, "")) for key in CREDENTIAL_KEYS}
    return {key: value for key, value in cleaned.items() if value}


def _clean_value(text: str) -> str:
    """Return a secret without the quotes, spaces and invisible characters that come with copying it."""
    unquoted = text.strip().strip("\"'\u201c\u201d")
    return re.sub(r"^Bearer\s|[\s\\\u200b\ufeff]", "", unquoted).strip("\"'")


def _token_fault(token: str) -> str | None:
    """Return why a token cannot serve as the offline token, as far as it says so itself, or else None."""
    claims = _read_claims(token)
    if str(claims.get("typ")).lower() in ("bearer", "id"):  # An offline token has the type "Offline".
        return SHORT_LIVED
    with suppress(ValueError, LookupError, TypeError, OverflowError, OSError):
        expiry = datetime.fromtimestamp(claims["exp"], UTC)
        if claims["exp"] and expiry < datetime.now(UTC):
            return SHORT_LIVED if _is_short_lived(token) else f"its token expired on {expiry:%Y-%m-%d}"
    return None


def _is_short_lived(token: str) -> bool:
    """Return whether a token that does not call itself an offline token was issued for hours only."""
    claims = _read_claims(token)
    with suppress(LookupError, TypeError):
        return claims.get("typ") != "Offline" and 0 < claims["exp"] - claims["iat"] < MAX_SHORT_LIFETIME
    return False


def _read_claims(token: str) -> dict[str, Any]:
    """Return what a JSON web token says of itself, and nothing for any other token."""
    with suppress(ValueError, LookupError, RecursionError):
        claims = json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))
        if isinstance(claims, dict):
            return claims
    return {}


class AuthorizedClient:
    """Requests for the catalogue's files, with an access token that is renewed as needed. Threads can share one."""

    def __init__(self, web: WebClient, credentials: Credentials, catalogue_url: str, token_url: str | None) -> None:
        """Refuse addresses to which a token must not go. Nothing is sent yet."""
        self.web = web
        self.token_url = token_url or TOKEN_URL
        self._credentials = credentials
        self._catalogue_origin = parse_origin(catalogue_url)
        for flag, url in (("--catalogue", catalogue_url), ("--token-url", self.token_url)):
            if not is_secure(url):
                raise TomometError(
                    f"{flag}: tokens go only to https:// addresses or this machine. Give such an address."
                )
        if not credentials.client_secret and not token_url:
            raise TomometError(
                f"{credentials.source} has a token, but ESA also asks for a client secret. {SECRET_HELP}"
            )
        self._lock = threading.Lock()
        self._token = ""
        self._renewal_time = 0.0
        self._sign_in_error: TomometError | None = None

    def access_token(self, refused: str | None = None) -> str:
        """Return a valid access token. It is a new one if the present one is the one that was `refused`."""
        with self._lock:
            if self._sign_in_error:  # The other threads need not ask again.
                raise self._sign_in_error
            if self._token in ("", refused) or time.time() > self._renewal_time:
                try:
                    self._token, self._renewal_time = self.web.retry("Signing in", self._sign_in)
                except TomometError as error:
                    # As a plain TomometError it ends the command, and not only one file or stack.
                    self._sign_in_error = TomometError(str(error))
                    raise self._sign_in_error from None
            return self._token

    @contextmanager
    def get(self, url: str, name: str, headers: dict[str, str]) -> Iterator[requests.Response]:
        """Yield the response to one try at the file `name`. If the token is refused, it is renewed once."""
        token = self.access_token() if parse_origin(url) == self._catalogue_origin else None
        for is_renewed in (False, True):
            with self.web.request(url, token=token, headers=headers) as response:
                if response.status_code not in (401, 403):
                    yield response
                    return
            if "Authorization" not in response.request.headers:
                raise RefusedError(
                    f"{name}: {host_name(response.url)} answered {response.status_code}. It was sent no token: that "
                    "goes only to the catalogue's own address, and along no redirect that leaves it."
                )
            if not is_renewed:
                token = self.access_token(refused=token)
        if response.status_code == 401:
            raise TomometError(
                f"{host_name(url)} refuses even a new access token. Is your account active? {TOKEN_HELP}"
            )
        raise RefusedError(f"{name}: your account has no right to this file (403).")

    def _sign_in(self) -> tuple[str, float]:
        """Return a new access token, and the time at which to renew it."""
        credentials = self._credentials
        form = {
            "grant_type": "refresh_token",
            "refresh_token": credentials.token,
            "scope": "offline_access openid",
            "client_id": credentials.client_id,
        }
        if credentials.client_secret:
            form["client_secret"] = credentials.client_secret
        request_time = time.time()
        with self.web.request(self.token_url, form=form) as response:
            answer = self.web.read_json(response) or {}
        if response.status_code != 200:
            raise TomometError(self._describe_refusal(response.status_code, answer))
        token = answer.get("access_token")
        if not isinstance(token, str) or not re.fullmatch(r"[!-~]+", token):
            raise TransientError("the answer holds no token")
        expires_in = str(answer.get("expires_in"))
        lifetime = float(expires_in) if re.fullmatch(r"[1-9]\d*(\.\d*)?", expires_in) else DEFAULT_LIFETIME
        return token, request_time + RENEWAL_SHARE * lifetime

    def _describe_refusal(self, status: int, answer: dict[str, Any]) -> str:
        """Return the message for a refused sign-in. It quotes the server's reason without any secret in that."""
        credentials = self._credentials
        host = host_name(self.token_url)
        if status not in (400, 401, 403):
            return f"{host} answered {status} when asked for a token. Check --token-url."
        reason = str(answer.get("error_description") or answer.get("error") or status)
        for secret in filter(None, (credentials.token, credentials.client_secret, self._token)):
            reason = reason.replace(secret, "...")
        reason = printable_line(re.sub(r"\S{30,}", "...", JSON_WEB_TOKEN.sub("...", reason)))
        if "client" in str(answer.get("error")):  # OAuth's codes are invalid_client and unauthorized_client.
            return f"{host} refuses the client secret ({reason}). {SECRET_HELP}"
        if _is_short_lived(credentials.token):
            return f"{credentials.source}: {SHORT_LIVED}. {TOKEN_HELP}"
        return f"{credentials.source}: {host} refuses its token ({reason}). {TOKEN_HELP}"
