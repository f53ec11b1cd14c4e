"""The arbiter's lease, as a key in etcd, which is reached through its v3 JSON gateway.

The key's value is the name of the holder, and it is attached to an etcd lease. Each claim attaches
it to a new one. A keep-alive would be cheaper, but a leader that has been deposed may still answer
it. Each change names the revision that it replaces, so a request that is repeated or arrives late
does no harm.
"""

import base64
import http.client
import json
import ssl
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urlsplit

import trio

from cagw.config import Host
from cagw.errors import UserError

# A member that has not answered by then does not keep the next from being asked.
_STAGGER_SECONDS = 0.1
_MAX_ANSWER_BYTES = 65536
# The words with which etcd refuses a token that is missing, has expired or is out of date.
_STALE_TOKEN = ("auth token", "user name is empty", "revision of auth store")

Json = dict[str, Any]
T = TypeVar("T")


class EtcdError(Exception):
    pass


class _Entry(NamedTuple):
    holder: str = ""
    revision: int = 0
    lease: str = ""


class Etcd:
    """Every method may raise `EtcdError`."""

    def __init__(self, host: Host, endpoints: Sequence[str] = ()) -> None:
        table = host.config.arbiter
        assert table is not None
        self._key = _encoded(host.arbiter_key)
        self._node = host.name
        self._ttl = table.ttl
        self._seconds = max(table.timeout_ms / 1000, 1)
        # The one that answered last comes first.
        self._endpoints = list(endpoints or table.endpoints)
        self._tls = _tls_context(host)
        self._login = {"name": table.user, "password": _password(host)} if table.user else {}
        self._token = ""

    async def holder(self) -> str:
        """Empty if the lease is free."""
        return (await self._read()).holder

    async def claim(self) -> str:
        """Takes or renews the lease if it can, and gives its holder."""
        entry = await self._read()
        if entry.holder not in ("", self._node):
            return entry.holder
        lease = await self._call("lease/grant", {"TTL": self._ttl}, lambda it: str(it["ID"]))
        put = {"request_put": {"key": self._key, "value": _encoded(self._node), "lease": lease}}
        entry = await self._change(entry.revision, put)
        if entry.holder in ("", self._node) and entry.lease != lease:
            raise EtcdError("the key was changed by an earlier request")
        return entry.holder

    async def release(self) -> None:
        if (entry := await self._read()).holder == self._node:
            await self._change(entry.revision, {"request_delete_range": {"key": self._key}})

    async def check_writing(self) -> None:
        """No key has this revision, so nothing changes, but etcd checks rights and space."""
        await self._change(-1, {"request_put": {"key": self._key}})

    async def _read(self) -> _Entry:
        return await self._call("kv/range", {"key": self._key}, _entry)

    async def _change(self, revision: int, change: Json) -> _Entry:
        """Makes the change if the key is still at that revision. Gives what the key then is."""
        read = {"request_range": {"key": self._key}}
        request = {
            "compare": [{"key": self._key, "target": "MOD", "mod_revision": revision}],
            "success": [change, read],
            "failure": [read],
        }
        return await self._call(
            "kv/txn", request, lambda it: _entry(it["responses"][-1]["response_range"])
        )

    async def _call(self, method: str, request: Json, read: Callable[[Json], T]) -> T:
        if self._token or not self._login:
            try:
                return await self._ask_any(method, request, read, self._token)
            except EtcdError as error:
                if not (self._login and any(words in str(error) for words in _STALE_TOKEN)):
                    raise
        self._token = await self._ask_any("auth/authenticate", self._login, _token, "")
        return await self._ask_any(method, request, read, self._token)

    async def _ask_any(
        self, method: str, request: Json, read: Callable[[Json], T], token: str
    ) -> T:
        answers: list[T] = []
        failures = dict.fromkeys(self._endpoints, f"no answer within {self._seconds:g} s")

        async def ask(endpoint: str, failed: trio.Event) -> None:
            try:
                arguments = endpoint, method, request, token
                answer = await trio.to_thread.run_sync(
                    self._post, *arguments, abandon_on_cancel=True
                )
                answers.append(read(answer))
            except EtcdError as error:
                failures[endpoint] = str(error)
            except (LookupError, TypeError, ValueError, AttributeError, RecursionError):
                failures[endpoint] = "its answer is not etcd's"
            else:
                self._endpoints.sort(key=lambda each: each != endpoint)
                nursery.cancel_scope.cancel()
            failed.set()

        async with trio.open_nursery() as nursery:
            for endpoint in failures:
                nursery.cancel_scope.deadline = trio.current_time() + self._seconds
                nursery.start_soon(ask, endpoint, failed := trio.Event())
                with trio.move_on_after(_STAGGER_SECONDS):
                    await failed.wait()
        if not answers:
            raise EtcdError(", ".join(f"{it}: {why}" for it, why in sorted(failures.items())))
        return answers[0]

    def _post(self, endpoint: str, method: str, request: Json, token: str) -> Json:
        url, seconds = urlsplit(endpoint), self._seconds
        connection = (
            http.client.HTTPSConnection(url.netloc, timeout=seconds, context=self._tls)
            if url.scheme == "https"
            else http.client.HTTPConnection(url.netloc, timeout=seconds)
        )
        try:
            with closing(connection):
                headers = {"Authorization": token} if token else {}
                connection.request("POST", f"/v3/{method}", json.dumps(request), headers)
                response = connection.getresponse()
                body = response.read(_MAX_ANSWER_BYTES)
        except TimeoutError:
            raise EtcdError(f"no answer within {seconds:g} s") from None
        except ssl.SSLError as error:
            why = getattr(error, "verify_message", None) or error.reason
            raise EtcdError(f"TLS failed: {why}") from None
        except OSError as error:
            raise EtcdError(error.strerror or "it closed the connection") from None
        except http.client.HTTPException:
            raise EtcdError("its answer is not HTTP") from None
        if response.status != http.HTTPStatus.OK:
            raise EtcdError(_refusal(response.status, body))
        answer: Json = json.loads(body)
        if "header" not in answer:
            raise EtcdError("its answer is not etcd's")
        return answer


def _refusal(status: int, body: bytes) -> str:
    try:
        text = str(json.loads(body)["message"])
    except (ValueError, LookupError, TypeError, RecursionError):
        text = f"HTTP {status}: {body.decode(errors='replace')}"
    return " ".join(text.split())[:100]


def _token(answer: Json) -> str:
    return str(answer["token"])


def _entry(answer: Json) -> _Entry:
    for found in answer.get("kvs", ()):
        # Even an empty value is somebody's.
        holder = base64.b64decode(found.get("value", "")).decode(errors="replace")[:64] or "?"
        return _Entry(holder, int(found["mod_revision"]), str(found.get("lease", "")))
    return _Entry()


def _encoded(text: str) -> str:
    return base64.b64encode(text.encode()).decode()


def _password(host: Host) -> str:
    assert host.config.arbiter is not None
    path = host.folder / (host.config.arbiter.password_file or "")
    try:
        return path.read_text(encoding="utf-8-sig").rstrip("\r\n")
    except (OSError, UnicodeError) as error:
        why = getattr(error, "strerror", "it is not UTF-8")
        raise UserError(
            f"{host.path}: arbiter.password_file: cannot read {path}: {why}; "
            "give a text file that this user can read"
        ) from None


def _tls_context(host: Host) -> ssl.SSLContext | None:
    table = host.config.arbiter
    assert table is not None
    if not any(each.startswith("https:") for each in table.endpoints):
        return None
    key = "ca_file"
    try:
        context = ssl.create_default_context(cafile=table.ca_file and host.folder / table.ca_file)
        if table.cert_file:
            key = "cert_file and arbiter.key_file" if table.key_file else "cert_file"
            private = table.key_file and host.folder / table.key_file
            # Without a password, OpenSSL would ask for one on the terminal.
            context.load_cert_chain(host.folder / table.cert_file, private, password="")
    except OSError as error:
        why = "not valid PEM" if isinstance(error, ssl.SSLError) else error.strerror
        raise UserError(
            f"{host.path}: arbiter.{key}: {why}; give unencrypted PEM files that this user can read"
        ) from None
    return context
