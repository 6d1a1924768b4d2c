"""The hot loops are vector instructions, and a CPU without AVX-512 gives the same answers."""

import json
import os
import re
import subprocess
import sys

import pytest
from llvmlite import binding

from tests.core.numerics import machine_code
from tests.core.support import EXAMPLES

pytestmark = pytest.mark.skipif(
    not binding.get_host_cpu_features().get("avx2"), reason="reads and runs x86 code for AVX2"
)
_ARITHMETIC = r"\bv?(?:add|sub|mul|div|sqrt|max|min|cmp\w*|fn?m(?:add|sub)\d+)"


@pytest.fixture(scope="module")
def haswell(tmp_path_factory):
    settings = {
        "NUMBA_CPU_NAME": "haswell",
        "NUMBA_CPU_FEATURES": "",
        "BACKSIM_CACHE_DIR": str(tmp_path_factory.mktemp("cache")),
    }
    command = [sys.executable, "-m", machine_code.__name__]
    printed = subprocess.check_output(command, env=os.environ | settings, cwd=EXAMPLES.parent)
    return json.loads(printed)


def inner_loops(assembly):
    """Each stretch from a label to a jump back to it that holds no other such stretch."""
    labels = {found[1]: found.start() for found in re.finditer(r"^(\.?LBB\w+):", assembly, re.M)}
    jumps = re.finditer(r"^\s+j\w+\s+(\.?LBB\w+)", assembly, re.M)
    spans = {(labels[jump[1]], jump.end()) for jump in jumps if labels[jump[1]] < jump.start()}
    return [
        assembly[start:end]
        for start, end in sorted(spans)
        if not any(start <= first and last <= end for first, last in spans - {(start, end)})
    ]


def is_vectorised(loop):
    """Its arithmetic is wide, but for one carried total, and it calls nothing, such as libm."""
    wide = re.findall(_ARITHMETIC + r"pd\s.*%[yz]mm", loop)
    scalar = re.findall(_ARITHMETIC + r"sd\s", loop)
    return len(wide) > len(scalar) and len(scalar) <= 1 and "call" not in loop


def test_a_model_kernel_is_a_vector_loop(haswell):
    for assembly in (machine_code.kernel_assembly(), haswell["kernel"]):
        # After it comes the branch for extreme arguments, which does call libm.
        assert is_vectorised(inner_loops(assembly)[0])


def test_the_forward_pass_runs_vector_loops(haswell):
    for name, assembly in haswell["loops"].items():
        loops = [loop for loop in inner_loops(assembly) if re.search(_ARITHMETIC + "[sp]d", loop)]
        assert loops, name
        assert all(map(is_vectorised, loops)), name
    assert sum(map(is_vectorised, inner_loops(haswell["pass"]))) >= len(machine_code.LOOPS)


def test_a_cpu_without_avx512_gives_the_right_answers(haswell):
    assert not re.search(r"%zmm|%k[0-7]", haswell["pass"] + haswell["kernel"])
    varve = haswell["answers"]["varve"]
    by_quadrature = -2414.9639
    assert abs(varve["log_likelihood"] - by_quadrature) < 4 * varve["log_likelihood_se"] < 1
    for name, here in machine_code.answers().items():
        there = haswell["answers"][name]
        assert there["log_likelihood"] == pytest.approx(here["log_likelihood"], rel=1e-9)
        for state, summary in here["states"].items():
            for statistic in ("mean", "sd"):
                assert there["states"][state][statistic] == pytest.approx(summary[statistic])
