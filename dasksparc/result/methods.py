"""For a paper: a paragraph on the method with what to cite, and the coordinates for the supporting information.

Both are made from results' JSON. A sentence cites by a reference in double square brackets, which gets a number here.
"""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
from ase.units import Bohr, Hartree

from dasksparc.errors import InputError
from dasksparc.functionals import libxc
from dasksparc.functionals.names import COMMON, Functional, functional
from dasksparc.tasks.catalogue import DEFAULT_TASK, task_named

Values = dict[str, Any]

SPARC = "[[S. Ghosh and P. Suryanarayana, Comput. Phys. Commun. 212, 189 (2017)]]"
LIBXC = "[[S. Lehtola, C. Steigemann, M. J. T. Oliveira and M. A. L. Marques, SoftwareX 7, 1 (2018)]]"
D3 = "[[S. Grimme, J. Antony, S. Ehrlich and H. Krieg, J. Chem. Phys. 132, 154104 (2010)]]"
DAMPED = (f"D3 {D3} with Becke-Johnson damping "
          "[[S. Grimme, S. Ehrlich and L. Goerigk, J. Comput. Chem. 32, 1456 (2011)]]")
DISPERSION = {
    "d3": f"D3 {D3} with zero damping", "d3bj": DAMPED,
    "d3atm": f"D3 {D3} with zero damping and the three-body term", "d3bjatm": f"{DAMPED} and the three-body term",
    "d4": "D4 [[E. Caldeweyher et al., J. Chem. Phys. 150, 154122 (2019)]]",
}
POTENTIALS = {  # by the pattern of their files' names
    r"[A-Z][a-z]?\.json": "the projector augmented-wave method [[P. E. Blöchl, Phys. Rev. B 50, 17953 (1994)]], with "
                          "dasksparc's frozen-core data sets",
    r".*_pbe_.*_v[\d.]+\.psp8": "the SPMS norm-conserving pseudopotentials [[M. F. Shojaei, J. E. Pask, A. J. Medford "
                                "and P. Suryanarayana, Comput. Phys. Commun. 283, 108594 (2023)]]",
    r".*\.tm\.psp8": "Troullier-Martins pseudopotentials [[N. Troullier and J. L. Martins, Phys. Rev. B 43, 1993 "
                     "(1991)]]",
}
SMD = "[[A. V. Marenich, C. J. Cramer and D. G. Truhlar, J. Phys. Chem. B 113, 6378 (2009)]]"
SMOOTH_CAVITY = "[[A. W. Lange and J. M. Herbert, J. Chem. Phys. 133, 244111 (2010)]]"
BUILT_IN_PARTS = {"pbe": COMMON["pbe"][0], "lda": "lda_x+lda_c_pw", "lda_pz": "lda_x+lda_c_pz"}
ENERGIES = {"free_energy_ha": "E", "zero_point_energy_ha": "ZPE", "enthalpy_ha": "H", "gibbs_energy_ha": "G"}


def methods(results: Iterable[Values]) -> str:
    """What holds for all the results comes first, and then what holds only for some."""
    solved = [values for values in results if "symbols" in values]
    if not solved:
        raise InputError("There is no result to describe. Give one that a calculation has finished.")
    each, grid, rest = [_sentences(values) for values in solved], _grid(solved), dict[str, list[str]]()
    common = [sentence for sentence in each[0] if all(sentence in own for own in each)]
    for values, own in zip(solved, each, strict=True):
        rest.setdefault(" ".join(sentence for sentence in own if sentence not in common), []).append(_name(values))
    unrestricted = ["Open shells were spin-unrestricted."] * any(len(values["occupations"]) == 2 for values in solved)
    paragraphs = [" ".join([*common[:1], grid, *unrestricted, *common[1:]]),
                  *(f"For {', '.join(names)}: {text}" for text, names in rest.items() if text)]
    cited: dict[str, int] = {}
    text = re.sub(r"\[\[(.*?)\]\]", lambda found: f"[{cited.setdefault(found[1], len(cited) + 1)}]",
                  "\n\n".join(paragraphs)).replace("] [", ", ")
    references = "\n".join(f"[{number}] {' '.join(reference.split())}." for reference, number in cited.items())
    return (f"Methods\n\n{text}\n\nReferences\n\n{references}\n\nCoordinates in Å, and energies in Ha\n\n"
            + "".join(map(_coordinates, solved)))


def _name(values: Values) -> str:
    return str(values.get("input", values["title"]))


def _sentences(values: Values) -> list[str]:
    settings = values["settings"]
    chosen = functional(settings["xc"])
    sentences = [
        f"Kohn-Sham density-functional calculations were made with dasksparc {values['version']}, which implements the "
        f"real-space finite-difference method of SPARC {SPARC}.",
        _functional(chosen),
        f"Dispersion was corrected by {DISPERSION[chosen.dispersion.model]}." if chosen.dispersion else "",
        f"The cores were treated by {' and by '.join(dict.fromkeys(map(_potential, values['potentials'])))}.",
        f"Occupations had {settings['smearing_type'].title()} smearing of {settings['smearing_ha'] * Hartree:.2g} eV.",
        _solvent(settings.get("solvent")),
        "A uniform electric field of ({:g}, {:g}, {:g}) a.u. was applied.".format(*settings["field_ha_e_bohr"])
        if settings.get("field_ha_e_bohr") else "",
        task_named(values.get("task", DEFAULT_TASK)).methods(values),
    ]
    return list(filter(None, sentences))


def _functional(chosen: Functional) -> str:
    names = BUILT_IN_PARTS[chosen.name].split("+") if chosen.name in BUILT_IN_PARTS else [p.name for p in chosen.parts]
    references: list[str] = []
    with suppress(InputError):  # the built-in ones run without libxc
        references = [f"[[{text}]]" for name in names for text in libxc.component(name).references]
    if not names:
        return "The method was Hartree-Fock."
    words = [f"The functional was {chosen.name.upper()}", *dict.fromkeys(references)]
    return " ".join(words) + (f", as implemented in libxc {LIBXC}." if chosen.parts else ".")


def _potential(potential: Values) -> str:
    return next((text for pattern, text in POTENTIALS.items() if re.fullmatch(pattern, potential["name"])),
                f"the potential {potential['name']} for {potential['element']} (cite its source)")


def _grid(results: list[Values]) -> str:
    def span(numbers: list[float], digits: int) -> str:
        return " to ".join(dict.fromkeys(f"{end(numbers):.{digits}f}" for end in (min, max)))

    def vacuum(values: Values) -> float:
        grid = values["grid"]
        inside = np.subtract(values["positions_bohr"], grid["origin_bohr"])
        return float(min(inside.min(), (np.subtract(grid["shape"], 1) * grid["spacing_bohr"] - inside).min()))

    spacings = span([max(each["grid"]["spacing_bohr"]) * Bohr for each in results], 3)
    orders = span([each["settings"]["order"] for each in results], 0)
    return (f"The grid had a spacing of {spacings} Å and finite differences of order {orders}, with at least "
            f"{min(map(vacuum, results)) * Bohr:.1f} Å of vacuum around the atoms and no periodic images.")


def _solvent(solvent: str | float | None) -> str:
    if isinstance(solvent, str):
        return f"The solvent, {solvent}, was described by the SMD model {SMD} on a smooth cavity {SMOOTH_CAVITY}."
    return (f"The solvent was a continuum (IEF-PCM) {SMOOTH_CAVITY} of relative permittivity {solvent:g}, with the "
            f"radii that SMD {SMD} has for water.") if solvent else ""


def _coordinates(values: Values) -> str:
    """As a frame of an XYZ file."""
    facts = [_name(values), f"charge={values['settings']['charge']:g}"]
    if abs((moment := abs(values["magnetic_moment_bohr_magneton"])) - round(moment)) < 0.05:
        facts.append(f"multiplicity={round(moment) + 1}")
    facts += [f"{name}={values[key]:.6f}" for key, name in ENERGIES.items() if values.get(key) is not None]
    if "frequencies_per_cm" in values:
        facts.append(f"imaginary_modes={sum(frequency < 0 for frequency in values['frequencies_per_cm'])}")
    title = " ".join(" ".join([*facts, "" if values["converged"] else "NOT CONVERGED"]).split())
    rows = (f"{symbol:2} {x:12.6f} {y:12.6f} {z:12.6f}\n"
            for symbol, (x, y, z) in zip(values["symbols"], np.multiply(values["positions_bohr"], Bohr), strict=True))
    return f"{len(values['symbols'])}\n{title}\n{''.join(rows)}"
