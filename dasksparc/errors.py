"""What goes wrong, sorted by what the user can do about it. Each message names the cause and the remedy."""

from collections.abc import Iterable
from difflib import get_close_matches


class DaskSparcError(Exception):
    """The base of every error that dasksparc raises on purpose."""


class InputError(DaskSparcError, ValueError):
    """A structure, file or setting that cannot be used. The command line exits with 2."""


class ClusterError(DaskSparcError, RuntimeError):
    """The workers cannot do the job. The command line exits with 4."""


class CheckpointError(DaskSparcError, RuntimeError):
    """A store could not be written while the run was under way. The command line exits with 4."""


class NotConvergedError(DaskSparcError, RuntimeError):
    """Forces were asked of an SCF that did not converge. The command line exits with 3."""


class DaskSparcWarning(UserWarning):
    """The run goes on, but its answer may not be the one the user wants."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """' Did you mean X?' for a misspelt word, or nothing."""
    spellings = {name.lower(): name for name in known}
    close = get_close_matches(word.lower(), spellings, n=1)
    return f" Did you mean {spellings[close[0]]}?" if close else ""
