"""Real-space Kohn-Sham DFT for molecules and clusters, on Dask."""

from importlib import import_module
from typing import Any

from dasksparc.tasks import catalogue
from dasksparc.version import __version__

# Loaded on first use, so that workers and `--help` import only what they need.
_HOMES = {
    "run_many": "api.lists",
    "DaskSparc": "api.calculator",
    "resume": "api.resume",
    "Result": "result",
    "read_input": "api.sources",
    "start_cluster": "cluster.batch",
    "start_allocation": "api.session",
    "DaskSparcError": "errors",
    "DaskSparcWarning": "errors",
    "InputError": "errors",
    "ClusterError": "errors",
    "CheckpointError": "errors",
    "NotConvergedError": "errors",
}
__all__ = ["__version__", "events", *catalogue.functions(), *_HOMES]


def __getattr__(name: str) -> Any:
    if name == "events":
        return import_module("dasksparc.events")
    if name in _HOMES:
        return getattr(import_module(f"dasksparc.{_HOMES[name]}"), name)
    if task := catalogue.functions().get(name):
        return import_module("dasksparc.api.functions").function_of(task, name)
    raise AttributeError(f"module 'dasksparc' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
