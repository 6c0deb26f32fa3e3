"""The scheduler's side: a board of its runs, /scf on its HTTP server, and Dask's own pages when first asked for."""

import asyncio
import pickle
import sys
import time
from importlib import import_module

from distributed import Scheduler
from tornado import web

from dasksparc.cluster import http
from dasksparc.events import Finished, Notice
from dasksparc.views.history import Board
from dasksparc.views.routes import routes

NAME = "dasksparc_board"
DASK_PAGES = "distributed.dashboard.scheduler"
LINKS = "status", "workers", "tasks", "system", "profile", "graph", "groups", "info"


class SchedulerBoard(Board):
    ends_with_run = True

    def __init__(self, scheduler: Scheduler, prefix: str) -> None:
        super().__init__()
        self.scheduler, self.prefix = scheduler, prefix
        self.owners: dict[str, str] = {}  # run: client

    def receive(self, run: str, news: bytes) -> None:
        """From a client in another process, which the scheduler trusts with pickles anyway."""
        self.post(run, *pickle.loads(news))

    def refresh(self) -> None:
        """Ends the runs whose client has gone: one that was killed cannot say so."""
        for run, client in list(self.owners.items()):
            if run in self.runs and self.runs[run].outcome:
                del self.owners[run]
            elif client not in self.scheduler.clients:
                del self.owners[run]
                notice = Notice("warning", "The run's process left without a word. Resume it, if it has a checkpoint.")
                self.post(run, [(time.time(), notice), (time.time(), Finished("failed"))], None)


def register_run(dask_scheduler: Scheduler, run: str, client: str, own: bool) -> tuple[str, int, str]:
    """Makes room for a run, and returns the page's host, port and path. Call it on the scheduler's loop.

    Only a scheduler in the run's own process gets Dask's pages if it has none: `--no-dashboard` elsewhere is a choice.
    """
    if NAME not in dask_scheduler.extensions:
        _install(dask_scheduler, own)
    board = dask_scheduler.extensions[NAME]
    board.refresh()
    board.owners[run] = client
    return dask_scheduler.http_server.address, dask_scheduler.http_server.port, f"{board.prefix}/scf"


def _install(scheduler: Scheduler, own: bool) -> None:
    application, prefix = scheduler.http_application, _prefix(scheduler)
    board = scheduler.extensions[NAME] = SchedulerBoard(scheduler, prefix)
    scheduler.handlers["dasksparc_post"] = board.receive
    has_pages = any(hasattr(app, "websocket_origins") for app in application.applications)
    application.add_handlers(".*", routes(board, prefix, LINKS if has_pages or own else ()))
    if has_pages:
        _link(scheduler)
        return
    application.add_handlers(".*", [(f"{prefix}/", web.RedirectHandler, {"url": "scf", "permanent": False})])
    if own:
        entrance = f"{prefix}/(?:{http.DASK_PAGES})", FirstVisit, {"board": board}
        application.add_application(web.Application([entrance]))


def _prefix(scheduler: Scheduler) -> str:
    """Dask keeps --dashboard-prefix only in its routes."""
    patterns = [rule.matcher.regex.pattern for rule in scheduler.http_application.wildcard_router.rules]
    return next((pattern.removesuffix("/health$") for pattern in patterns if pattern.endswith("/health$")), "")


def _link(scheduler: Scheduler) -> None:
    """Every page of Dask's builds its navigation from this one list."""
    sys.modules[DASK_PAGES].template_variables(scheduler)["pages"].insert(0, "scf")


class FirstVisit(web.RequestHandler):
    """Stands in for Dask's pages, whose imports would cost every run a second or two, until one is wanted."""

    def initialize(self, board: SchedulerBoard) -> None:
        self.board = board

    async def get(self) -> None:
        try:
            pages = await asyncio.to_thread(import_module, DASK_PAGES)
        except ImportError as error:
            self.set_status(503)
            self.set_header("Content-Type", "text/plain; charset=utf-8")
            self.write(f"Dask's pages need bokeh ({error}). Install it with: pip install bokeh\n")
            return
        scheduler = self.board.scheduler
        applications = scheduler.http_application.applications
        if self.application in applications:  # else another visit got here first
            applications.remove(self.application)
            pages.connect(scheduler.http_application, scheduler.http_server, scheduler, self.board.prefix.strip("/"))
            _link(scheduler)
            origins = applications[-1].websocket_origins
            if "*" in origins and scheduler.http_server.address in ("127.0.0.1", "::1"):
                origins.remove("*")  # Dask's default lets any web site read them; a tunnel needs only any port
                origins.update(f"{name}:*" for name in ("localhost", "127.0.0.1", "[::1]", *http.more_names()))
        self.redirect(self.request.path.rpartition("/")[2])  # relative, for proxies
