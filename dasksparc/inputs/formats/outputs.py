"""The outputs of other quantum chemistry programs, through cclib."""

import io
import logging
import re
import warnings
from typing import Any

import numpy as np
from ase import Atoms

from dasksparc.errors import InputError
from dasksparc.inputs.formats.source import Site, Source, unusual_mass

_GHOSTS = r"(?im)^\s*(\d+\s+)?(gh(\(\w+\))?|@[a-z]{1,2})\s+-?\d*\.\d|^\s*dummy\s*,"


class UnreadOutputError(InputError):
    """ASE may yet read it."""


def read(source: Source) -> Atoms:
    data, positions = source.choose(_parsed)
    sites = [Site(int(number), where) for number, where in zip(data.atomnos, positions, strict=True)]
    if len(masses := getattr(data, "atommasses", [])) == len(sites):
        for site, mass in zip(sites, masses, strict=True):
            site.mass = unusual_mass(site.number, float(mass))
    charge, multiplicity = (getattr(data, name, None) for name in ("charge", "mult"))
    source.note(f"Only the geometry{', charge' * (charge is not None)}{', spin' * bool(multiplicity)} and masses are "
                f"read from {source.path}: not its method, solvent or constraints.")
    if charge is None or not multiplicity:
        source.note(f"Give any charge or spin that {source.path} does not set with --charge and --spin.")
    return source.atoms(sites, charge, multiplicity or None)


def _parsed(source: Source) -> list[tuple[Any, np.ndarray]]:
    """cclib's results, with each geometry."""
    if re.search(_GHOSTS, source.text):  # cclib gives them nuclei
        raise source.error("has ghost atoms, which cannot be told from real ones in it. Convert it to XYZ.")
    from cclib.io import ccopen  # slow to import

    logger = logging.getLogger("cclib")
    disabled, logger.disabled = logger.disabled, True
    data, fault = None, None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            data = ccopen(io.StringIO(source.text), loglevel=logging.CRITICAL, logstream=io.StringIO()).parse()
    except Exception as error:  # its parsers raise whatever they happen to hit
        fault = f"{type(error).__name__}: {error}"[:100]
    finally:
        logger.disabled = disabled
    numbers = np.ravel(getattr(data, "atomnos", []))
    frames = [frame for frame in getattr(data, "atomcoords", []) if np.shape(frame) == (len(numbers), 3)]
    if not frames or not ((numbers >= 0) & (numbers < 119)).all():
        raise UnreadOutputError(f"cclib finds no whole geometry in {source.path}{f' ({fault})' if fault else ''}. "
                                "Check that it is complete, or convert it to XYZ.")
    return [(data, frame) for frame in frames]
