"""Stopped stores of release 902dc8f go on to what that release found in one go."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest

from dasksparc.checkpoint import read_journal, read_store
from dasksparc.cli import execute
from dasksparc.events import RowFinished

SAMPLES = runpy.run_path(str(Path(__file__).with_name("make_released_samples.py")))
TOLERANCES = {"free_energy_ha": 2e-6, "forces_ha_bohr": 2e-5, "frequencies_per_cm": 1, "ir_intensities_km_mol": 0.01,
              "barrier_ha": 1e-5, "path_energies_ha": 1e-5}


@pytest.mark.parametrize("way", ["resume", "the same command"])
@pytest.mark.parametrize("name", SAMPLES["COMMANDS"])
def test_a_stopped_run_goes_on_to_the_numbers_of_the_unbroken_one(name, way, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    store = SAMPLES["lay_out"](name, tmp_path)
    if name == "list":
        assert sum(isinstance(event, RowFinished) for event in read_journal(store)) == 1
    else:
        stored = read_store(store)
        assert (stored.status, stored.damage, stored.stored_orbitals.faults()) == ("stopped", [], [])

    commands = {"resume": ["resume", "run.zarr", "--threads", "1", "--quiet", "--json", "found.json"],
                "the same command": [*SAMPLES["arguments"](name), "--checkpoint", "run.zarr"]}
    assert execute(commands[way]) == 0

    found = json.loads(Path("found.json").read_text())
    rows = found if name == "list" else [found]
    for row, unbroken in zip(rows, json.loads((SAMPLES["FOLDER"] / f"{name}.json").read_text()), strict=True):
        assert (row["converged"], row.get("input")) == (True, unbroken.get("input"))
        assert [kind["sha256"] for kind in row["potentials"]] == [kind["sha256"] for kind in unbroken["potentials"]]
        for key in TOLERANCES.keys() & unbroken.keys():
            assert np.array(row[key]) == pytest.approx(np.array(unbroken[key]), abs=TOLERANCES[key]), key
    if name in ("hybrid", "meta-gga", "list"):
        assert any(row["scf_iterations"] < len(row["scf_history"]) for row in rows), "it began anew"
