"""Requests to a server, repeated while it restarts, with its refusals raised as typed errors."""

import email.utils
import ipaddress
import logging
import math
import random
import ssl
import time
from typing import Any

import httpx

from backsim._errors import (
    AuthenticationError,
    BacksimError,
    InvalidJobError,
    ModelError,
    NotFoundError,
    ServerError,
)
from backsim_core import __version__

LONGEST_POLL_SECONDS = 20
_TIMEOUT_SECONDS = 60.0
_TEMPORARY_STATUSES = {429, 502, 503, 504}
_ERRORS_BY_STATUS = {
    400: InvalidJobError,
    401: AuthenticationError,
    403: AuthenticationError,
    404: NotFoundError,
    409: InvalidJobError,
    413: InvalidJobError,
    422: InvalidJobError,
}

_log = logging.getLogger("backsim")
# Its own generator, so that retries draw nothing from a stream that the user has seeded.
_jitter = random.SystemRandom()


class Connection:
    """Every request sent through it must be safe to repeat."""

    def __init__(self, url: str, api_key: str | None, retry_seconds: float) -> None:
        self._base = parse_url(url)
        self.url = str(self._base.copy_with(userinfo=b"")).rstrip("/")
        self._retry_seconds = retry_seconds
        self._headers = {"User-Agent": f"backsim/{__version__}"}
        if api_key:
            if not (api_key.isascii() and api_key.isprintable()):
                raise AuthenticationError("invalid_key", "An API key is printable ASCII text.")
            self._headers["Authorization"] = f"Bearer {api_key}"
        self._http = self._open()

    def close(self) -> None:
        self._http.close()

    def document(self, method: str, path: str, needs: str, **options: Any) -> dict[str, Any]:
        """Return the JSON object that answers a request, which must have the field `needs`."""
        document = _json_object(self.request(method, path, **options))
        if needs not in document:
            raise ServerError("bad_response", f"{self.url} does not answer as Backsim does.")
        return document

    def request(
        self, method: str, path: str, *, deadline: float = math.inf, **options: Any
    ) -> httpx.Response:
        """Return a successful response. `deadline`, on the monotonic clock, cuts retries short."""
        if self._http.is_closed:  # a result may fetch its arrays after its client was closed
            self._http = self._open()
        give_up = None
        backoff = 0.1
        while True:
            # Even at the deadline, one attempt gets long enough to succeed.
            timeout = min(_TIMEOUT_SECONDS, max(deadline - time.monotonic(), 0) + 5)
            try:
                response = self._http.request(method, path, timeout=timeout, **options)
            except httpx.RequestError as cause:
                reason = str(cause) or type(cause).__name__
                error: BacksimError = ServerError(
                    "unreachable", f"Cannot reach a server at {self.url}: {reason}"
                )
                if _is_certificate_fault(cause):
                    raise error from None
                asked = 0.0
            else:
                if response.is_success:
                    return response
                error = self._refusal(response)
                if response.status_code not in _TEMPORARY_STATUSES:
                    raise error
                asked = _retry_after(response)

            now = time.monotonic()
            is_first_failure = give_up is None
            give_up = give_up or min(now + self._retry_seconds, deadline)
            if now + asked >= give_up:
                raise error
            if is_first_failure:
                _log.warning("%s (retrying for up to %.0f s)", error, give_up - now)
            time.sleep(min(asked + backoff * _jitter.uniform(0.5, 1), give_up - now))
            backoff = min(2 * backoff, 2.0)

    def _open(self) -> httpx.Client:
        # Naming a transport turns off the environment's proxies, which cannot reach this machine.
        transport = httpx.HTTPTransport() if _is_local(self._base.host) else None
        return httpx.Client(base_url=self._base, headers=self._headers, transport=transport)

    def _refusal(self, response: httpx.Response) -> BacksimError:
        problem = _json_object(response)
        status = response.status_code
        kind = _ERRORS_BY_STATUS.get(status, ServerError)
        if "code" not in problem or "detail" not in problem:
            # Not Backsim's own answer, so a 404 here does not mean that a job is gone.
            message = f"{self.url} answered {status} {response.reason_phrase}"
            if response.has_redirect_location:
                message += f", pointing to {response.headers['Location']}"
            kind = kind if status in (401, 403, 413) else ServerError
            return kind("bad_response", f"{message}.")
        code, detail = problem["code"], problem["detail"]
        if "line" in problem and "column" in problem:
            return ModelError(code, detail, problem["line"], problem["column"])
        if status == 401:
            detail += " The client takes its key from BACKSIM_API_KEY or api_key=."
        return kind(code, detail)


def parse_url(url: str) -> httpx.URL:
    try:
        parsed = httpx.URL(url)
    except httpx.InvalidURL:
        parsed = httpx.URL()
    if parsed.scheme not in ("http", "https") or not parsed.host:
        raise ValueError(f"{url!r} is not a server's URL, which looks like http://127.0.0.1:8000.")
    return parsed


def _is_local(host: str) -> bool:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host.rstrip(".").rpartition(".")[2] == "localhost"
    return address.is_loopback or address.is_unspecified


def _is_certificate_fault(error: BaseException | None) -> bool:
    while error is not None and not isinstance(error, ssl.SSLCertVerificationError):
        error = error.__cause__ or error.__context__
    return error is not None


def _json_object(response: httpx.Response) -> dict[str, Any]:
    try:
        document = response.json()
    except ValueError:
        return {}
    return document if isinstance(document, dict) else {}


def _retry_after(response: httpx.Response) -> float:
    """The seconds that the server asks for, given as a count or as a date."""
    header = response.headers.get("Retry-After", "")
    if header.isdecimal():
        return float(header)
    try:
        return max(0.0, email.utils.parsedate_to_datetime(header).timestamp() - time.time())
    except ValueError:
        return 0.0
