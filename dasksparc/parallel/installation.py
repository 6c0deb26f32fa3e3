"""Whether the scheduler and the workers have the same dasksparc as the client."""

from collections.abc import Callable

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
        shared = ("version.py", "settings.py", "kernels/*.py", "physics/*.py", "parallel/*.py")
        sources = (path.read_text("utf-8") for pattern in shared for path in sorted(root.glob(pattern)))
        return hashlib.sha256("".join(sources).encode()).hexdigest()

    return fingerprint


def check_installations(client: Client, workers: list[str], scheduler: bool) -> None:
    if all(worker.startswith("inproc://") for worker in workers):
        return
    fingerprint = _fingerprinter()
    found = {f"Worker {name}": value
             for name, value in client.run(fingerprint, workers=workers, on_error="ignore").items()}
    if scheduler:
        found["The scheduler"] = client.run_on_scheduler(fingerprint)
    own = fingerprint()
    for who, value in found.items():
        if value != own:
            raise ClusterError(
                f"{who} has {'another version of' if value else 'no'} dasksparc. Install the same dasksparc as the "
                "client's wherever the scheduler and the workers run, and start them from that environment."
            )
