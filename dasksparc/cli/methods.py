"""dasksparc methods"""

import json
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from dasksparc.cli.terminal import Terminal
from dasksparc.errors import InputError
from dasksparc.outputs import write_output
from dasksparc.result.methods import methods as described


def methods(results: list[Path], /, *, output: Annotated[Path | None, Parameter(alias="-o")] = None) -> int:
    """Write a methods paragraph with its references, and the coordinates for a paper's supporting information.

    Parameters
    ----------
    results
        Files that --json wrote. For a store, give `dasksparc resume STORE --methods FILE`.
    output
        The file. Default: the terminal.
    """
    found = []
    for path in results:
        try:
            content = json.loads(path.read_bytes())
            found += (listed := content if isinstance(content, list) else [content])
            described(listed)
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            reason = error.strerror if isinstance(error, OSError) else "it is not a result of dasksparc"
            raise InputError(f"Cannot read {path}: {reason}. Give a file that --json wrote; for a store, give "
                             "`dasksparc resume STORE --methods FILE`.") from None
    if output:
        write_output(output, "methods", described(found))
    Terminal().say(f"Wrote {output}" if output else described(found).rstrip())
    return 0
