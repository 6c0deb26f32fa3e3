"""The outputs of other quantum chemistry programs, through cclib. What it reads is checked against the text."""

import io
import logging
import re
import warnings
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from dasksparc.errors import InputError
from dasksparc.inputs.formats.source import Site, Source, unusual_mass

_GHOSTS = r"(?im)^\s*(\d+\s+)?(gh(\(\w+\))?|@[a-z]{1,2})\s+-?\d*\.\d|^\s*dummy\s*,"
_LABEL_AND_CHARGE = r"(?m)^ *(?:\d+ +)?([A-Za-z]{1,2})\d* +(\d+)\.0{1,2}(?: +-?\d+\.\d{4,}){3} *$"
_SOLVENT = r"(?im)^[\s!]*(solvent_method|\$pcm|\$cosgms|pcm\s+true|cosmo\b)"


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
    if "solvent_model" in data.metadata or re.search(_SOLVENT, source.text):
        source.leave_out("a solvent")
    _check_elements(source, sites)
    if multiplicity and not _fits(data, charge, multiplicity):
        charge = multiplicity = None
        source.warn(f"The charge and spin that cclib finds in {source.path} do not fit its atoms, and are not used.")
    if charge is None or not multiplicity:
        source.note(f"Give any charge or spin that {source.path} does not set with --charge and --spin.")
    return source.atoms(sites, charge, multiplicity or None)


def _fits(data: Any, charge: int | None, multiplicity: int) -> bool:
    """With the number of electrons, and with each spin's highest orbital."""
    unpaired = np.ptp(getattr(data, "homos", [0]))
    even = charge is None or (sum(data.atomnos) - charge - (multiplicity - 1)) % 2 == 0
    return even and unpaired in (0, multiplicity - 1)


def _check_elements(source: Source, sites: list[Site]) -> None:
    """With a core potential, cclib may take what is left of a nucleus's charge for the atomic number."""
    for label, charge in re.findall(_LABEL_AND_CHARGE, source.text):
        number = atomic_numbers.get(label.capitalize())
        if number and number != int(charge) and any(site.number == int(charge) for site in sites):
            raise source.error(f"gives {label.capitalize()} a nuclear charge of {charge}, as a core potential or a "
                               "ghost does, and cclib takes that for another element. Convert it to XYZ.")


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
