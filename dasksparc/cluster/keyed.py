"""keyed://, a protocol for Dask: TCP on which both ends first prove that they hold the cluster's key.

Whoever may talk to a scheduler or a worker can run code there. TLS would keep strangers out too, but it slows every
transfer; this costs one exchange when a connection opens. It does not encrypt.

    caller    →  GREETING, its nonce
    listener  →  its nonce, HMAC(key, "listener", port, both nonces)
    caller    →  HMAC(key, "caller", port, both nonces)
"""

import asyncio
import hmac
import os
import secrets
from pathlib import Path
from typing import Any

from distributed import Security
from distributed.comm import Comm, CommClosedError, parse_host_port
from distributed.comm.core import FatalCommClosedError
from distributed.comm.registry import backends
from distributed.utils import get_ip

from dasksparc.cluster.internals import essential

with essential("keep strangers out of a cluster"):
    from distributed.comm.tcp import TCPBackend, TCPConnector, TCPListener

PROTOCOL = "keyed"
KEY_FILE, SCHEDULER_HOST = "DASKSPARC_KEY_FILE", "DASKSPARC_SCHEDULER_HOST"  # variables that a job script sets
GREETING = b"dasksparc"
SIZE = 32  # bytes of a key, a nonce and a proof
PATIENCE = 120.0  # seconds for a caller to prove itself


class ClusterKey(Security):
    """A new secret, for one cluster. It reaches local workers through a pipe."""

    __slots__ = ("key",)

    def __init__(self) -> None:
        super().__init__(require_encryption=False)
        self.key = secrets.token_bytes(SIZE)

    def __repr__(self) -> str:
        return "ClusterKey()"

    def _repr_html_(self) -> str:
        return repr(self)

    def get_connection_args(self, role: str) -> dict[str, Any]:
        return {"key": self.key}

    get_listen_args = get_connection_args


def _key(arguments: dict[str, Any]) -> bytes:
    if "key" in arguments:
        return arguments["key"]
    try:
        key = Path(os.environ[KEY_FILE]).read_bytes()
    except (KeyError, OSError) as error:
        raise FatalCommClosedError(f"This cluster needs its key, and {KEY_FILE} names none: {error!r}") from None
    if len(key) != SIZE:
        raise FatalCommClosedError(f"{os.environ[KEY_FILE]} holds no cluster key.")
    return key


def _proof(key: bytes, role: str, port: int, nonces: bytes) -> bytes:
    """With the port in it, whoever takes over a dead worker's port cannot pass a caller's proof on to another."""
    return hmac.digest(key, f"{role} {port} ".encode() + nonces, "sha256")


class _Listener(TCPListener):
    prefix = f"{PROTOCOL}://"

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        self._key = _key(keywords)
        if host := os.environ.get(SCHEDULER_HOST):  # a worker goes by its address on the route there, as with tcp://
            keywords.setdefault("default_host", get_ip(host))
        super().__init__(*arguments, **keywords)

    async def on_connection(self, comm: Any, *arguments: Any, **keywords: Any) -> None:
        """Dask reads nothing of the caller's until this has returned."""
        try:
            admitted = await asyncio.wait_for(self._admits(comm.stream), PATIENCE)
        except (OSError, ValueError):  # the latter once the listener has stopped
            admitted = False
        if not admitted:
            comm.abort()
            raise CommClosedError("The caller does not have the cluster's key.")
        await super().on_connection(comm, *arguments, **keywords)

    async def _admits(self, stream: Any) -> bool:
        if await stream.read_bytes(len(GREETING)) != GREETING:
            return False
        nonces, port = await stream.read_bytes(SIZE) + secrets.token_bytes(SIZE), self.get_host_port()[1]
        await stream.write(nonces[SIZE:] + _proof(self._key, "listener", port, nonces))
        return hmac.compare_digest(await stream.read_bytes(SIZE), _proof(self._key, "caller", port, nonces))


class _Connector(TCPConnector):
    prefix = f"{PROTOCOL}://"

    async def connect(self, address: str, deserialize: bool = True, **keywords: Any) -> Comm:
        key, port, nonces = _key(keywords), parse_host_port(address)[1], secrets.token_bytes(SIZE)
        comm = await super().connect(address, deserialize, **keywords)
        try:
            await comm.stream.write(GREETING + nonces)
            nonces += await comm.stream.read_bytes(SIZE)
            if not hmac.compare_digest(await comm.stream.read_bytes(SIZE), _proof(key, "listener", port, nonces)):
                raise FatalCommClosedError(f"{self.prefix}{address} has another key.")
            await comm.stream.write(_proof(key, "caller", port, nonces))
        except BaseException:
            comm.abort()
            raise
        return comm


class _Backend(TCPBackend):
    def get_connector(self) -> _Connector:
        return _Connector()

    def get_listener(self, loc: str, handle_comm: Any, deserialize: bool, **keywords: Any) -> _Listener:
        return _Listener(loc, handle_comm, deserialize, **keywords)


backends[PROTOCOL] = _Backend()
