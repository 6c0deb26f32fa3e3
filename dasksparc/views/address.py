"""Where a page listens: on loopback, unless the user names another interface."""

import errno
import socket

from tornado.netutil import bind_sockets

from dasksparc.errors import InputError

LOOPBACK = "127.0.0.1"
USUAL_PORT = 8787  # Dask's, so that an SSH tunnel can be set up before the run


def listening_address(wanted: str | None = None) -> str:
    """HOST:PORT for a scheduler, from PORT, :PORT or HOST:PORT; port 0 is any free one."""
    host, _, port = (wanted or "").rpartition(":")
    if wanted and (not port.isdecimal() or ":" in host):
        raise InputError(f"'{wanted}' is no dashboard address. Give a port, or HOST:PORT such as 127.0.0.1:8787.")
    sockets = listen(host or LOOPBACK, int(port) if wanted else None)
    usual = sockets[0].getsockname()[1] == USUAL_PORT
    for trial in sockets:
        trial.close()
    return f"{host or LOOPBACK}:{USUAL_PORT if usual else port or 0}"


def listen(host: str, port: int | None) -> list[socket.socket]:
    """With no port, the usual one if it is free, or else any."""
    if port is not None and not 0 <= port < 2**16:
        raise InputError(f"There is no port {port}. Give one from 1024 to 65535, or 0 for any that is free.")
    try:
        return bind_sockets(USUAL_PORT if port is None else port, host)
    except OSError as error:
        if port is None and error.errno in (errno.EADDRINUSE, errno.EACCES):
            return listen(host, 0)
        raise InputError(
            f"The dashboard cannot listen on {host}, port {USUAL_PORT if port is None else port}: {error.strerror}. "
            "Give an address of this machine and a free port, or port 0 for any."
        ) from None
