"""Makes references.json with PySCF. It needs the package basis-set-exchange.

    python -m benchmarks.all_electron.reference STUDY... --cache FOLDER [--only CASE...] [--cached]

The cases that are run replace their entries in the file. Calculations that the cache has are not repeated.
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any, NamedTuple

import basis_set_exchange
import numpy as np
from pyscf import df, dft, gto
from pyscf.scf import stability

from benchmarks.all_electron.cases import BONDS, KCAL_MOL, REACTIONS, REFERENCES, Reaction, Species, stretched

XC = "pbe"
STRETCHES = (-0.03, -0.01, 0.01, 0.03)  # Å


class Method(NamedTuple):
    zeta: str  # TZ or QZ
    relativistic: bool
    check_stability: bool = False

    def __str__(self) -> str:
        if self.relativistic:
            return f"sfx2c1e, Gaussian nuclei, x2c-{self.zeta}VPPall, def2-{self.zeta}VPPD's diffuse shells on O and F"
        return f"non-relativistic, def2-{self.zeta}VPPD"

    def basis(self, symbol: str) -> list:
        def shells(name: str) -> list:
            return gto.basis.parse(basis_set_exchange.get_basis(name, [symbol], fmt="nwchem"))

        if not self.relativistic:
            return shells(f"def2-{self.zeta}VPPD")
        found = shells(f"x2c-{self.zeta}VPPall")
        if symbol in ("O", "F"):
            plain = shells(f"def2-{self.zeta}VPP")
            found += [shell for shell in shells(f"def2-{self.zeta}VPPD") if shell not in plain]
        return sorted(found, key=lambda shell: shell[0])


class NoAnswer(Exception):
    """A calculation did not converge, ended in a saddle point, or is not in the cache."""


def solve(species: Species, method: Method) -> dict[str, Any]:
    began, symbols = time.process_time(), species.atoms.get_chemical_symbols()
    system = gto.M(atom=list(zip(symbols, species.atoms.positions, strict=True)), spin=species.spin,
                   charge=species.charge, basis={symbol: method.basis(symbol) for symbol in set(symbols)},
                   nucmod="gaussian" if method.relativistic else {}, verbose=0, max_memory=3000)
    field = dft.KS(system, xc=XC).density_fit(auxbasis=df.autoaux(system))
    field = field.sfx2c1e() if method.relativistic else field
    field.with_df.build()  # or the integrals are made again in each iteration
    field.grids.level = 4
    field.run(conv_tol=1e-8, max_cycle=60)
    levels, filled = np.ravel(field.mo_energy), np.ravel(field.mo_occ) > 0
    found = {"energy": field.e_tot, "converged": bool(field.converged), "spin_square": field.spin_square()[0],
             "gap": levels[~filled].min() - levels[filled].max()}
    if method.check_stability:
        field.grids.level = 1  # enough for the sign of the lowest curvature
        field.grids.build(with_non0tab=True)
        # As an unrestricted state, so that a closed shell may also break its spin symmetry.
        unrestricted = field if species.spin else field.to_uks()
        _, stable = stability.uhf_internal(unrestricted, with_symmetry=False, return_status=True, nroots=1, tol=1e-3)
        found["stable"] = bool(stable)
    return found | {"seconds": time.process_time() - began}


class Runner(NamedTuple):
    cache: Path
    only_cached: bool

    def energy(self, species: Species, method: Method) -> float:
        path = self.cache / f"{species.name}.{method.zeta}{'.x2c' * method.relativistic}.json"
        if not path.exists():
            if self.only_cached:
                raise NoAnswer(f"{species.name} is not in the cache")
            path.write_text(json.dumps(solve(species, method)))
        found = json.loads(path.read_text())
        if not (found["converged"] and found.get("stable", True)):
            raise NoAnswer(f"{species.name} has {found}")
        return found["energy"]

    def bond(self, diatomic: Species) -> dict[str, Any]:
        method = Method("QZ", relativistic=False)
        energies = [self.energy(stretched(diatomic, change), method) for change in STRETCHES]
        change = min(np.polynomial.Polynomial.fit(STRETCHES, energies, 3).deriv().roots(), key=abs)
        return {"angstrom": round(diatomic.atoms.get_distance(0, 1) + change, 5), "method": str(method)}

    def reaction(self, reaction: Reaction, study: str) -> dict[str, Any]:
        heavy = max(species.atoms.numbers.max() for _, species in reaction) > 18
        method = Method("QZ", True, True) if study == "metals" else Method("TZ" if heavy else "QZ", bool(heavy))
        energy = sum(count * self.energy(species, method) for count, species in reaction)
        return {"kcal_mol": round(KCAL_MOL * energy, 2), "method": str(method)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="+", choices=["bonds", *REACTIONS])
    parser.add_argument("--cache", type=Path, required=True)
    parser.add_argument("--only", nargs="+", metavar="CASE")
    parser.add_argument("--cached", action="store_true", help="run nothing, and take what the cache has")
    arguments = parser.parse_args()
    arguments.cache.mkdir(parents=True, exist_ok=True)
    runner, references = Runner(arguments.cache, arguments.cached), json.loads(REFERENCES.read_text())
    for study in arguments.studies:
        cases = BONDS if study == "bonds" else REACTIONS[study]
        for name in filter(cases.__contains__, arguments.only or cases):
            try:
                found = runner.bond(cases[name]) if study == "bonds" else runner.reaction(cases[name], study)
            except NoAnswer as reason:
                print(f"{name}: {reason}", flush=True)
                continue
            print(f"{name}: {found}", flush=True)
            references[study][name] = found
            REFERENCES.write_text(json.dumps(references, indent=1) + "\n")


if __name__ == "__main__":
    main()
