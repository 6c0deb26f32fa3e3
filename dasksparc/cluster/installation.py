"""Whether the scheduler and the workers have the same dasksparc as the client."""

from collections.abc import Callable
from typing import Any

from distributed import Client

from dasksparc.errors import ClusterError


def _fingerprinter() -> Callable[[], str | None]:
    def fingerprint() -> str | None:
        """Nested, so that it is pickled by value and runs where dasksparc is missing."""
        import hashlib
        import importlib.util
        from pathlib import Path

        spec = importlib.util.find_spec("dasksparc")
        if spec is None or spec.origin is None:
            return None
        root = Path(spec.origin).parent
        sources = (path.read_text("utf-8") for path in sorted(root.rglob("*.py"), key=Path.as_posix))
        return hashlib.sha256("".join(sources).encode()).hexdigest()

    return fingerprint


class Installation:
    """The client's, as it is when the run starts: an upgrade on disk must not vouch for the workers that come later."""

    def __init__(self, client: Client, wait: Callable[[Callable], Any]) -> None:
        """`wait` makes a call in the client's loop, and returns its answer."""
        self.client, self._wait, self._fingerprint = client, wait, _fingerprinter()
        in_process = client.scheduler is not None and client.scheduler.address.startswith("inproc://")
        self._own = None if in_process else self._fingerprint()
        self._scheduler_checked = False

    def check(self, workers: list[str]) -> None:
        if self._own is None:
            return
        answers = self._wait(lambda: self.client.run(self._fingerprint, workers=workers, on_error="return"))
        for worker, found in answers.items():
            if not isinstance(found, OSError):  # else it has just died
                self._compare(f"Worker {worker}", found)
        if not self._scheduler_checked:
            self._compare("The scheduler", self._wait(lambda: self.client.run_on_scheduler(self._fingerprint)))
            self._scheduler_checked = True

    def _compare(self, who: str, found: Any) -> None:
        if found == self._own:
            return
        fault = "has another version of dasksparc" if found else "has no dasksparc"
        if isinstance(found, Exception):
            fault = f"cannot run the client's code ({found!r})"
        raise ClusterError(f"{who} {fault}. Install the same Python and dasksparc as the client's wherever the "
                           "scheduler and the workers run, and start them from that environment.")
