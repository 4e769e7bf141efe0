"""Access tokens: getting them with the offline token, renewing them, and sending them to one origin only."""

import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import requests

from tomomet._errors import TomometError
from tomomet._fetch.credentials import GET_SECRET, GET_TOKEN, WEB_TOKEN, Credentials
from tomomet._fetch.web import Passing, RefusedError, Web, host, keeps_secrets, one_line, origin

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
