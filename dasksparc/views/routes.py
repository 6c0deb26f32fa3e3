"""The page's addresses on a Tornado server. They only read, and each answer takes a few milliseconds.

The page polls over plain HTTP, so the server keeps no session: a page that is slow or gone just stops asking.
"""

import asyncio
import json
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from tornado import web
from tornado.iostream import StreamClosedError

from dasksparc.cluster.http import is_foreign, refuse
from dasksparc.errors import DaskSparcError
from dasksparc.views.field import encoded
from dasksparc.views.history import PRESENT, Board, History, ListHistory
from dasksparc.views.underway import describe

LONGEST_WAIT = 4.0  # seconds, so that a hidden page, which asks for nothing else, counts as open


def routes(board: Board, prefix: str = "", links: Sequence[str] = ()) -> list[Any]:
    handlers = {"": PageHandler, "/bokeh.js": ScriptHandler, "/frame": FrameHandler, "/ending": EndingHandler,
                "/plane": PlaneHandler, "/volume": VolumeHandler, "/row": RowHandler}
    shared = {"board": board, "links": links}
    return [*((f"{prefix}/scf{path}", handler, shared) for path, handler in handlers.items()),
            (f"{prefix}/scf/", web.RedirectHandler, {"url": "../scf", "permanent": False})]


class Handler(web.RequestHandler):
    def initialize(self, board: Board, links: Sequence[str]) -> None:
        self.board, self.links = board, links

    def prepare(self) -> None:
        if is_foreign(self.request):
            refuse(self)

    def set_default_headers(self) -> None:
        self.set_header("Cache-Control", "no-store")
        self.set_header("X-Content-Type-Options", "nosniff")

    def compute_etag(self) -> None:
        return None

    def answer(self, content: dict[str, Any]) -> None:
        self.set_header("Content-Type", "application/json")
        self.write(json.dumps(content, separators=(",", ":")))


class PageHandler(Handler):
    async def get(self) -> None:
        try:
            self.board.pages[""] = time.monotonic()  # until it has a name of its own
            self.write(await asyncio.to_thread(self._html))
            self.board.pages[""] = time.monotonic()
        except (DaskSparcError, ImportError) as error:
            self.set_status(503)
            self.set_header("Content-Type", "text/plain; charset=utf-8")
            self.write(f"{error}\nThe run is not affected.\n")

    def _html(self) -> str:
        from dasksparc.views.page import live_page

        return live_page(self.links, self.board.ends_with_run)


class ScriptHandler(Handler):
    def get(self) -> None:
        from dasksparc.views.page import bokeh_script

        self.set_header("Content-Type", "text/javascript; charset=utf-8")
        self.set_header("Cache-Control", "max-age=31536000, immutable")
        self.write(bokeh_script().read_bytes())


class FrameHandler(Handler):
    async def get(self) -> None:
        """A server that may end with its run sends along, once that is over, all that the page would ask for."""
        from dasksparc.views.frame import board_frame
        from dasksparc.views.held import held_content

        self.board.refresh()
        self._arrive()
        now = time.time()  # the browser's clock may differ from the run's
        silences = {run: now - past.heard for run, past in self.board.runs.items() if past.heard and not past.outcome}
        seen = self.get_argument("seen", "") == str(self.board.edition)
        underway = {run: {"text": describe(past.underway), "share": past.underway.share}
                    for run, past in self.board.runs.items() if past.underway}
        frame = {} if seen else board_frame(self.board, self.get_argument("run", ""))
        ended = self.board.ends_with_run and (run := frame.get("run")) and run["over"]
        if ended and run and self.get_argument("held", "") != run["id"]:
            frame["held"] = held_content(self.board.runs[run["id"]], run) | {"id": run["id"]}
        self.answer({"silences": silences, "underway": underway} | frame)
        with suppress(StreamClosedError):
            await self.finish()
        if ended or seen and all(past.outcome for past in self.board.runs.values()):
            self.board.pages.pop(self.get_argument("page", ""), None)

    def _arrive(self) -> None:
        """Only a page gives its name."""
        pages, now = self.board.pages, time.monotonic()
        if name := self.get_argument("page", ""):
            if name not in pages:
                pages.pop("", None)
            for other in [other for other, heard in pages.items() if now - heard > PRESENT]:
                del pages[other]
            pages[name] = now


class EndingHandler(FrameHandler):
    async def get(self) -> None:
        """The frame as soon as a run ends. An embedded scheduler ends with its run, before the page would ask again."""
        history = self.board.runs.get(self.get_argument("of"))
        self._arrive()
        with suppress(TimeoutError):
            async with asyncio.timeout(LONGEST_WAIT):
                while history and not history.outcome:
                    await self.board.ending.wait()
        await super().get()


class PlaneHandler(Handler):
    def get(self) -> None:
        """The plane nearest a coordinate, with its shape: a run's field is thinned when the run ends."""
        history = self.board.runs.get(self.get_argument("run"))
        if not isinstance(history, History) or history.field is None:
            return self.answer({})
        field = history.field
        try:
            axis = "xyz".index(self.get_argument("axis"))
            node = round((float(self.get_argument("position")) - field.origin[axis]) / field.spacing[axis])
        except (ValueError, OverflowError):
            raise web.HTTPError(400, reason="Give axis=x, y or z, and a position in Bohr") from None
        plane = field.plane(axis, min(max(node, 0), field.shape[axis] - 1), self.get_argument("spin", "0") == "1")
        self.answer({"values": encoded(plane), "grid": field.outline})


class RowHandler(Handler):
    def get(self) -> None:
        """The frame of one structure of a list."""
        from dasksparc.views.frame import row_frame

        history, index = self.board.runs.get(self.get_argument("run")), self.get_argument("index")
        known = isinstance(history, ListHistory) and index.isdecimal()
        self.answer({"row": row_frame(history, int(index)) if known and isinstance(history, ListHistory) else None})


class VolumeHandler(Handler):
    def get(self) -> None:
        """A field for an isosurface. A store's orbitals may have been replaced since they were listed."""
        from dasksparc.views.structure import surface_names, volume

        history, name = self.board.runs.get(self.get_argument("run")), self.get_argument("name")
        with suppress(DaskSparcError):
            if isinstance(history, History) and name in surface_names(history):
                return self.answer(volume(history, name))
        self.answer({})
