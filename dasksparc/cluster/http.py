"""What the HTTP servers of our clusters answer. They have no password, and other users of the machine can reach them.

As a Dask preload, this closes a worker's server, which nothing of ours needs.
"""

import ipaddress
import os
import re
import socket
from typing import Any
from urllib.parse import urlsplit

from tornado import web
from tornado.httputil import HTTPServerRequest

HOSTS = "DASKSPARC_DASHBOARD_HOSTS"  # a variable with more names for this machine, as a proxy gives them
# Of Dask's pages, those that only read. /hardware, for one, makes the workers write to their disks.
DASK_PAGES = ("status|workers|tasks|system|profile|profile-server|graph|groups|shuffle|stealing|events|exceptions|"
              r"counters|gpu|individual-[\w-]+")
_READING = re.compile(rf"/((scf|{DASK_PAGES}|info|json|statics?|health|metrics|sitemap|favicon)([/.].*)?)?")


def is_foreign(request: HTTPServerRequest) -> bool:
    """Whether it names another host, as one does that a web site makes a browser send here."""
    origin, stream = request.headers.get("Origin"), getattr(request.connection, "stream", None)
    here = stream.socket.getsockname()[0] if stream and stream.socket else ""
    try:
        names = [urlsplit(address).hostname for address in (f"//{request.host}", origin) if address]
    except ValueError:
        return True
    return not all(name and _is_ours(name, here) for name in names)


def more_names() -> list[str]:
    return os.environ.get(HOSTS, "").lower().replace(",", " ").split()


def _is_ours(name: str, address: str) -> bool:
    own = socket.gethostname().lower()
    if name in ("localhost", own, own.partition(".")[0], address, *more_names()):
        return True
    try:
        return ipaddress.ip_address(name).is_loopback
    except ValueError:
        return bool(address) and not ipaddress.ip_address(address).is_loopback and name == socket.getfqdn().lower()


class Refusal(web.RequestHandler):
    def prepare(self) -> None:
        refuse(self)


def refuse(handler: web.RequestHandler) -> None:
    handler.set_status(403)
    handler.set_header("Content-Type", "text/plain; charset=utf-8")
    handler.finish("This dashboard serves only pages that read, and only under this machine's own names. Behind a "
                   f"proxy, put the name by which you reach it in {HOSTS}.\n")


def guard(application: web.Application) -> None:
    find = application.find_handler

    def guarded(request: HTTPServerRequest, **keywords: Any) -> Any:
        if request.method in ("GET", "HEAD") and _READING.fullmatch(request.path) and not is_foreign(request):
            return find(request, **keywords)
        return application.get_handler_delegate(request, Refusal)

    application.find_handler = guarded  # type: ignore[method-assign]


def dask_setup(worker: Any) -> None:
    worker.http_server.stop()
