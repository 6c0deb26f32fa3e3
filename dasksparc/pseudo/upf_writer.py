"""Any potential as a UPF file of version 2, so that Quantum ESPRESSO can run the very same one."""

from html import escape

import numpy as np

from dasksparc.errors import InputError
from dasksparc.pseudo.configuration import LETTERS
from dasksparc.pseudo.potential import Pseudopotential
from dasksparc.pseudo.pseudo_atom import pseudo_atom
from dasksparc.pseudo.radial import resample

_FUNCTIONALS = {"pbe": "PBE", "lda": "SLA PW NOGX NOGC", "lda_pz": "PZ"}
_REACH = 12.0  # Bohr, to hold the orbitals' tails


def write_upf(potential: Pseudopotential) -> bytes:
    """The orbitals and density in the file are the LDA pseudo-atom's. Plane-wave codes use them only as a guess."""
    if potential.augmentation:
        raise InputError(f"{potential.name} is a PAW data set, and only norm-conserving potentials can be written as "
                         "UPF. Take one of the spms or tm set.")
    points = max(len(potential.local), round(_REACH / potential.step)) | 1  # odd, for Simpson's rule
    radii = potential.step * np.arange(points)
    atom = pseudo_atom(potential)
    projectors = potential.projectors

    def padded(table: np.ndarray) -> np.ndarray:
        return np.pad(table, (0, points - len(table)))

    def from_atom(table: np.ndarray) -> np.ndarray:
        return padded(resample(atom.radii, table, radii[radii <= atom.radii[-1]]))

    local = np.concatenate([potential.local, -potential.valence / radii[len(potential.local) :]])
    header = _attributes(
        generated="dasksparc",
        element=potential.element,
        pseudo_type="NC",
        is_ultrasoft="F",
        is_paw="F",
        is_coulomb="F",
        has_so="F",
        has_wfc="F",
        has_gipaw="F",
        core_correction="F" if potential.core_density is None else "T",
        functional=_FUNCTIONALS.get(potential.xc, potential.xc),
        z_valence=potential.valence,
        l_max=max((projector.l for projector in projectors), default=0),
        l_local=-1,
        mesh_size=points,
        number_of_wfc=len(atom.shells),
        number_of_proj=len(projectors),
    )
    lines = [
        '<UPF version="2.0.1">',
        "<PP_INFO>",
        f"Converted by dasksparc from {escape(potential.name)}, whose licence applies.",
        f"Mesh size (1e-4 Ha/atom accuracy, 12th order FD): {potential.spacing:.4f} Bohr",
        "</PP_INFO>",
        f"<PP_HEADER\n{header}/>",
        "<PP_MESH>",
        _table("PP_R", radii),
        _table("PP_RAB", np.full(points, potential.step)),
        "</PP_MESH>",
    ]
    if potential.core_density is not None:
        lines.append(_table("PP_NLCC", padded(potential.core_density)))
    lines += [_table("PP_LOCAL", 2 * local), "<PP_NONLOCAL>"]
    for index, projector in enumerate(projectors, 1):
        lines.append(
            _table(
                f"PP_BETA.{index}",
                radii * padded(projector.values),
                index=index,
                angular_momentum=projector.l,
                cutoff_radius_index=min(round(projector.radius / potential.step) + 3 | 1, points),
                cutoff_radius=f"{projector.radius:.4f}",
            )
        )
    if projectors:
        lines.append(_table("PP_DIJ", np.diag([2 * projector.energy for projector in projectors]).ravel()))
    lines += ["</PP_NONLOCAL>", "<PP_PSWFC>"]
    for index, shell in enumerate(atom.shells, 1):
        label = f"{shell.l + sum(other.l == shell.l for other in atom.shells[:index])}{LETTERS[shell.l].upper()}"
        orbital = radii * from_atom(shell.values)
        lines.append(
            _table(f"PP_CHI.{index}", orbital, index=index, label=label, l=shell.l, occupation=shell.occupation)
        )
    lines += ["</PP_PSWFC>", _table("PP_RHOATOM", 4 * np.pi * radii**2 * from_atom(atom.density)), "</UPF>", ""]
    return "\n".join(lines).encode()


def _attributes(**attributes: object) -> str:
    return "\n".join(f'  {key}="{escape(str(value))}"' for key, value in attributes.items())


def _table(tag: str, values: np.ndarray, **attributes: object) -> str:
    rows = ("".join(f" {value:21.13E}" for value in values[i : i + 4]) for i in range(0, len(values), 4))
    opening = _attributes(type="real", size=len(values), columns=4, **attributes)
    return "\n".join([f"<{tag}\n{opening}>", *rows, f"</{tag}>"])
