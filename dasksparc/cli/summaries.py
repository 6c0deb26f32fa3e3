"""What the terminal says at the end of a task with several geometries."""

import numpy as np
from ase.units import Bohr, Hartree

from dasksparc.cli.terminal import LISTED_ATOMS, summary
from dasksparc.motion import Dynamics, Motion, Polarizability, ReactionPath, Vibrations
from dasksparc.motion.results import KCAL_MOL


def task_summary(result: Motion) -> str:
    match result:
        case Vibrations():
            return _spectrum(result) if result.converged else ""
        case Polarizability():
            return _tensor(result) if result.converged else ""
        case ReactionPath():
            return _band(result) if result.images else ""
        case Dynamics():
            return _averages(result) if result.steps else ""
    return _structure(result)


def _structure(result: Motion) -> str:
    steps = max(len(result.steps) - 1, 0)
    return "\n".join([
        f"\n{'Relaxed in' if result.converged else 'NOT CONVERGED after'} {steps} steps",
        f"  Force left     {result.largest_force:16.6f} Ha/Bohr, along the free coordinates",
        summary(result.final).strip().partition("\n")[2],
        "\nPositions (Bohr)",
        *_positions(result),
    ])


def _positions(result: Motion) -> list[str]:
    lines = []
    for atom, (x, y, z) in enumerate(result.positions[:LISTED_ATOMS]):
        held = "".join(axis for axis, free in zip("xyz", result.movable[atom], strict=True) if not free)
        symbol = result.final.symbols[atom]
        lines.append(f"{atom:5d} {symbol:2} {x:12.6f} {y:12.6f} {z:12.6f}{held and '   fixed: ' + held}")
    return lines


def _averages(result: Dynamics) -> str:
    energies, atoms = result.total_energies, len(result.atoms)
    lines = [
        f"\n{len(energies) - 1} steps, {result.times[-1]:g} fs",
        f"  Temperature    {result.temperatures.mean():.1f} K on average, {result.temperatures[-1]:.1f} K at the end",
        f"  Total energy   {energies[-1]:.8f} Ha at the end",
    ]
    if result.options["thermostat"] == "none":
        lines.append(f"  Conservation   within {np.abs(energies - energies[0]).max() / atoms:.1e} Ha/atom of the start")
    return "\n".join(lines)


def _spectrum(result: Vibrations) -> str:
    lines, found = ["\nMode   frequency (1/cm)   infrared (km/mol)"], result.thermochemistry()
    for mode, (frequency, intensity) in enumerate(zip(result.frequencies, result.ir_intensities, strict=True)):
        lines.append(f"{mode:4d} {abs(frequency):14.1f}{' i' if frequency < 0 else '  '} {intensity:17.2f}")
    state = (f"Harmonic oscillators at {found.temperature:g} K, as atoms are fixed" if found.pressure is None else
             f"Ideal gas at {found.temperature:g} K and {found.pressure:g} bar, "
             f"symmetry number {found.symmetry_number}")
    return "\n".join([
        *lines,
        f"\n{state}, multiplicity {found.multiplicity}",
        f"  Electronic energy {result.free_energy:14.6f} Ha",
        f"  Zero-point energy {result.zero_point_energy:14.6f} Ha",
        f"  Enthalpy          {found.enthalpy:14.6f} Ha",
        f"  Entropy           {found.molar_entropy:14.2f} J/(mol K)",
        f"  Gibbs energy      {found.gibbs_energy:14.6f} Ha",
    ])


def _tensor(result: Polarizability) -> str:
    assert result.mean is not None
    return "\n".join([
        "\nPolarizability (Bohr^3)",
        *(f"    {axis} {x:12.4f} {y:12.4f} {z:12.4f}" for axis, (x, y, z) in zip("xyz", result.tensor, strict=True)),
        f"  Principal values  {', '.join(f'{value:.4f}' for value in result.principal_values)}",
        f"  Mean              {result.mean:.4f} Bohr^3   ({result.mean * Bohr**3:.4f} Å^3)",
    ])


def _band(result: ReactionPath) -> str:
    steps, rises = len(result.steps) - 1, result.energies - result.energies[0]
    lines = [f"\n{'Converged in' if result.converged else 'NOT CONVERGED after'} {steps} steps",
             "Image   free energy (Ha)   from the start (kcal/mol)"]
    for image, (energy, rise) in enumerate(zip(result.energies, rises, strict=True)):
        remark = "   highest" * (image == result.saddle_image)
        lines.append(f"{image:5d} {energy:18.8f} {rise * KCAL_MOL:14.2f}{remark}")
    lines.append("")
    changes = {"Barrier": rises.max(), "Reverse barrier": rises.max() - rises[-1], "Reaction energy": rises[-1]}
    for name, value in changes.items():
        lines.append(f"  {name:15} {value:12.6f} Ha   ({value * KCAL_MOL:.2f} kcal/mol, {value * Hartree:.3f} eV)")
    if result.converged and result.saddle_image:
        lines.append(f"\nSaddle point (Bohr), which is --frame {result.saddle_image} of the trajectory")
        lines += _positions(result)
    return "\n".join(lines)
