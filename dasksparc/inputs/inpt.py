"""SPARC's .inpt file: its keywords as settings and a task."""

import math
import random
import re
from pathlib import Path
from typing import Any

import numpy as np
from ase.units import Hartree, kB

from dasksparc.errors import InputError
from dasksparc.functionals.names import functional
from dasksparc.inputs import keywords
from dasksparc.inputs.entries import Entry, parse_entries
from dasksparc.inputs.job import Caution
from dasksparc.settings import Settings
from dasksparc.text import read_text

_SMEARING_TYPES = {"GAUSSIAN": "gaussian", "FERMI-DIRAC": "fermi-dirac", "FD": "fermi-dirac"}
_DEFAULT_SMEARING_EV = {"gaussian": 0.2, "fermi-dirac": 0.1}
_LEAST_SMEARING = 1e-6  # Ha
_FORCE_ACCURACY = {"MINIMAL": 1e-1, "LOW": 1e-2, "MEDIUM": 1e-3, "HIGH": 1e-4, "EXTREME": 1e-5}  # Ha/Bohr
_THERMOSTATS = {"NVE": "none", "NVT_NH": "nose-hoover", "NVK_G": "isokinetic"}
_EXCHANGE_PARAMETERS = {
    "EXX_FRAC": ("beta", ("pbe0", "hse-sparc")),
    "EXX_RANGE_FOCK": ("omega_hf", ("hse-sparc",)),
    "EXX_RANGE_PBE": ("omega_pbe", ("hse-sparc",)),
}
_FLAG = {"0": False, "1": True}


class Inpt:
    """The entries of one file, and the settings and notes that have been drawn from them."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.entries: dict[str, Entry] = {}
        self.settings: dict[str, Any] = {"boundary": "multipole", "reference_radius": 0.5}  # as in SPARC
        self.notes: list[str] = []
        text = read_text(path)
        words = set(re.findall(r"\w+", text.upper()))
        known = keywords.INPT | {word for word in words if word.startswith(keywords.IGNORED_FAMILIES)}
        for entry in parse_entries(text, str(path), known):
            if (earlier := self.entries.get(entry.key)) and str(earlier) != str(entry):
                self.notes.append(f"{path}, line {entry.line.row}: {entry} replaces {earlier}, as it does in SPARC.")
            self.entries[entry.key] = entry

    def get(self, key: str) -> Entry | None:
        return self.entries.get(key)

    def one_of(self, *keys: str) -> Entry | None:
        given = [self.entries[key] for key in keys if key in self.entries]
        if len(given) > 1:
            raise given[1].error(f"{given[1].key} and {given[0].key} (line {given[0].line.row}) clash. Keep one.")
        return given[0] if given else None

    def require(self, *keys: str) -> Entry:
        if entry := self.one_of(*keys):
            return entry
        raise InputError(f"{self.path} has no {' or '.join(keys)}, for which SPARC has no default. Add it.")

    def set(self, entry: Entry, **choices: Any) -> None:
        """Record settings, blaming this entry if they are out of range."""
        try:
            Settings.of(**self.settings | choices)
        except InputError as error:
            raise entry.error(f"{entry} cannot be used. {error}") from None
        self.settings |= choices


def read_physics(inpt: Inpt) -> None:
    for key, physics in keywords.LACKING.items():
        if (entry := inpt.get(key)) and entry.number() != 0:
            raise entry.refusal(physics, "Remove the line to run without it.")
    _read_functional(inpt)
    spin = inpt.get("SPIN_TYP")
    inpt.settings["polarized"] = spin is not None and spin.choice(_FLAG, {"2": "non-collinear spin or spin-orbit"})
    if charge := inpt.get("NET_CHARGE"):
        inpt.set(charge, charge=charge.number())
    _read_smearing(inpt)


def _read_functional(inpt: Inpt) -> None:
    entry = inpt.require("EXCHANGE_CORRELATION")
    name = entry.choice(keywords.FUNCTIONALS, keywords.LACKING_FUNCTIONALS)
    inpt.set(entry, xc=name)
    parameters = []
    for key, (parameter, takers) in _EXCHANGE_PARAMETERS.items():
        if not (given := inpt.get(key)):
            continue
        if name == "hf" and key == "EXX_FRAC" and given.number() != 1:
            raise given.refusal("Hartree-Fock with only a share of its exchange", "Remove the line, or use PBE0.")
        if name in takers:
            parameters.append(f"{parameter}={given.number()}")
            inpt.set(given, xc=f"{name}({','.join(parameters)})")
        else:
            inpt.notes.append(f"{given} has no effect on {entry}.")
    if functional(name).hybrid:
        inpt.notes.append("The exact exchange is that of an isolated system. SPARC's default method has periodic "
                          "images, which lower its energy unless the cell is large.")
    if (flag := inpt.get("D3_FLAG")) and flag.choice(_FLAG):
        inpt.set(flag, xc=f"{inpt.settings['xc']}-d3atm")  # SPARC has zero damping, and the three-body term


def _read_smearing(inpt: Inpt) -> None:
    """Dynamics has defaults of its own: Fermi-Dirac at the ions' temperature."""
    md, entry_type = inpt.get("MD_FLAG"), inpt.get("ELEC_TEMP_TYPE")
    moving = md is not None and md.choice(_FLAG)
    kind = entry_type.choice(_SMEARING_TYPES) if entry_type else "fermi-dirac" if moving else "gaussian"
    inpt.settings |= {"smearing_type": kind, "smearing": _DEFAULT_SMEARING_EV[kind] / Hartree}
    given = [entry for key in ("SMEARING", "ELEC_TEMP", "BETA") if (entry := inpt.get(key))]
    widths = [(entry, _smearing(entry)) for entry in given if not moving or entry.number() > 0]
    if moving and not widths and (ions := inpt.get("ION_TEMP")):
        if (width := ions.number() * kB / Hartree) < _LEAST_SMEARING:
            inpt.notes.append(f"{ions} is too cold to smear by; the smearing is {_LEAST_SMEARING:g} Ha.")
        inpt.set(ions, smearing=max(width, _LEAST_SMEARING))
    if widths:
        if not np.allclose([width for _, width in widths], widths[0][1], rtol=1e-3, atol=0):
            inpt.one_of("SMEARING", "ELEC_TEMP", "BETA")
        inpt.set(widths[0][0], smearing=widths[0][1])
    # In SPARC a width of zero or less ties the electrons' temperature to the ions', as ION_ELEC_EQT once did.
    tied = inpt.get("ION_ELEC_EQT")
    if moving and (asks := tied if tied and tied.choice(_FLAG) else given[0] if given and not widths else None):
        inpt.notes.append(Caution(f"{asks} asks the electrons' temperature to follow the ions' at every step. It stays "
                                  f"at {inpt.settings['smearing'] * Hartree / kB:.6g} K."))


def _smearing(entry: Entry) -> float:
    """In Ha, from a width in Ha, a temperature in K or an inverse width in 1/Ha."""
    value = entry.positive()
    return {"SMEARING": value, "ELEC_TEMP": value * kB / Hartree, "BETA": 1 / value}[entry.key]


def read_numerics(inpt: Inpt) -> None:
    counts = {"FD_ORDER": "order", "NSTATES": "states", "MAXIT_SCF": "max_iterations"}
    for key, name in counts.items():
        if entry := inpt.get(key):
            inpt.set(entry, **{name: entry.integer()})
    if entry := inpt.get("MINIT_SCF"):
        inpt.set(entry, min_iterations=max(entry.at_least(0), 1))
    for key, name in {"TOL_PSEUDOCHARGE": "charge_tolerance", "REFERENCE_CUTOFF": "reference_radius"}.items():
        if entry := inpt.get(key):
            inpt.set(entry, **{name: entry.number()})
    if entry := inpt.one_of("TOL_SCF", "SCF_ENERGY_ACC", "SCF_FORCE_ACC", "ACCURACY"):
        inpt.set(entry, tolerance=_tolerance(entry))


def _tolerance(entry: Entry) -> float:
    """The residual that an entry asks for. The power laws are fitted to the TOL_SCF that SPARC prints."""
    if entry.key == "TOL_SCF":
        return entry.number()
    if entry.key == "SCF_ENERGY_ACC":
        return 2.16e-4 * math.pow(entry.positive() / 1e-5, 0.665)
    force = entry.choice(_FORCE_ACCURACY) if entry.key == "ACCURACY" else entry.positive()
    return 3.12e-4 * math.pow(force / 1e-3, 0.975)


def read_task(inpt: Inpt) -> tuple[str, dict[str, Any]]:
    relax, md, restart = inpt.get("RELAX_FLAG"), inpt.get("MD_FLAG"), inpt.get("RESTART_FLAG")
    relaxing = relax is not None and relax.choice(_FLAG, dict.fromkeys("23", "cell relaxation"))
    moving = md is not None and md.choice(_FLAG)
    if md and moving and relaxing:
        raise md.error("MD_FLAG and RELAX_FLAG are both set. Set one to 0.")
    if not (moving or relaxing):
        return "run", {}
    if restart and restart.choice(_FLAG):
        if inpt.path.with_suffix(".restart").exists():
            raise restart.refusal("a restart from SPARC's .restart file", "Set it to 0 to start from the .ion file.")
        inpt.notes.append("RESTART_FLAG is set, but there is no .restart file; starting from the .ion file.")
    return ("relax", _relaxation(inpt)) if relaxing else ("md", _dynamics(inpt))


def _relaxation(inpt: Inpt) -> dict[str, Any]:
    method, tolerance, steps = inpt.get("RELAX_METHOD"), inpt.get("TOL_RELAX"), inpt.get("RELAX_NITER")
    return {
        "optimizer": method.choice({"LBFGS": "lbfgs", "NLCG": "cg", "FIRE": "fire"}) if method else "lbfgs",
        "fmax": tolerance.positive() if tolerance else 5e-4,
        "steps": steps.at_least(0) if steps else 300,
    }


def _dynamics(inpt: Inpt) -> dict[str, Any]:
    method, timestep, count = inpt.get("MD_METHOD"), inpt.get("MD_TIMESTEP"), inpt.get("MD_NSTEP")
    lacking = dict.fromkeys(("NPT_NH", "NPT_NP"), "constant-pressure (NPT) dynamics")
    thermostat = method.choice(_THERMOSTATS, lacking) if method else "nose-hoover"
    start, end, reseed = inpt.require("ION_TEMP"), inpt.get("ION_TEMP_END"), inpt.get("ION_VEL_DSTR_RAND")
    for entry in filter(None, (start, end)):
        if entry.number() < 0:
            raise entry.error(f"{entry.key} is in kelvin and cannot be negative. Correct it.")
    frames = count.at_least(1) if count else 10**7
    options = {
        "thermostat": thermostat,
        "timestep": timestep.positive() if timestep else 1.0,
        "steps": frames - 1,  # SPARC counts the starting point as a step
        "temperature": start.number(),
        "seed": random.randrange(2**31) if reseed and reseed.choice(_FLAG) else 0,
    }
    if end and end.number() != start.number():
        if thermostat == "nose-hoover":  # SPARC's ramp stops one step short of its end
            return options | {"end_temperature": end.number(), "ramp_steps": frames}
        inpt.notes.append(f"{end} is ignored, as in SPARC, because only NVT_NH has a ramp.")
    return options
