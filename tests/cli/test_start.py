"""What the command loads before it calculates. Imports are most of a small run."""

import subprocess
import sys

SLOW = {"scipy.sparse", "scipy.fft", "scipy.special", "scipy.linalg", "jinja2", "pandas", "bokeh", "zarr", "ase.io",
        "rich", "pyscf", "matplotlib"}


def last_line(code, *words):
    done = subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True, timeout=280)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()[-1]


def test_a_plain_run_loads_nothing_slow_and_leaves_all_of_it_within_reach():
    code = """
import gc, sys
from dasksparc.cli import main
try:
    main()
finally:
    loaded = list(sys.modules)
    import jinja2
    assert gc.isenabled()
    print(*loaded)
"""
    words = "run water.xyz --spacing 0.5 --vacuum 4 --tolerance 0.1 --json water.json"
    loaded = set(last_line(code, *words.split()).split())
    assert {"dask.array", "dasksparc.scf.loop"} <= loaded
    assert not loaded & SLOW


def test_the_workers_forkserver_has_loaded_a_kernel_and_started_no_thread():
    code = """
import threading
import dasksparc.cluster.preload
from dasksparc.physics.kernels.radial import fill_radial
print(len(fill_radial.signatures), threading.active_count())
"""
    assert last_line(code) == "1 1"
