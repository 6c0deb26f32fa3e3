"""The kernels write vectors as wide as the processor's, so each width is different code."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest
from llvmlite import binding

pytestmark = pytest.mark.slow

AVX2 = "+sse2,+sse3,+ssse3,+sse4.1,+sse4.2,+avx,+avx2,+fma"
CHILD = """
import sys, numba, pytest
from numba.core.registry import cpu_target
from dasksparc.physics.kernels.simd import Vectors
print(Vectors(cpu_target.target_context, None, numba.float32).lanes, "lanes")
sys.exit(pytest.main(sys.argv[1:]))
"""


@pytest.mark.parametrize(("name", "lanes"), [("generic", 4), ("haswell", 8)])
def test_the_kernels_stay_correct_with_narrower_vectors(name, lanes):
    features = AVX2 if name == "haswell" else ""
    if features and not (platform.machine() == "x86_64" and binding.get_host_cpu_features().get("avx512f")):
        pytest.skip("this processor has no wider vectors")
    tests = Path(__file__).with_name("test_hamiltonian.py"), Path(__file__).parents[1] / "orbitals" / "test_integers.py"
    chosen = "order12 or chebyshev or predicted"
    done = subprocess.run(
        [sys.executable, "-c", CHILD, *tests, "-q", "-p", "no:cacheprovider", "-k", chosen],
        env=os.environ | {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features}, capture_output=True, text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.startswith(f"{lanes} lanes")
