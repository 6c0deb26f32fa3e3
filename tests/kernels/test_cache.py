import os
import subprocess
import sys

CHILD = """
import sys, numpy as np
from dasksparc.kernels.density import add_density
density = np.zeros(2)
add_density(density, np.array([[1.0, 3.0]]), np.array([2.0]), 0, 2)
print(*density, "numba.np.linalg" in sys.modules)
"""


def test_a_cached_kernel_runs_without_numbas_compiler_and_a_damaged_one_is_made_anew(tmp_path):
    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", CHILD], env=environment, text=True).strip()

    assert run() == "2.0 18.0 True"
    assert run() == "2.0 18.0 False"
    [file] = tmp_path.rglob("*.nbc")
    file.write_bytes(file.read_bytes()[:-1])
    assert run() == "2.0 18.0 True"
