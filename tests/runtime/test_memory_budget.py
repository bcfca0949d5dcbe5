"""Tasks that each hold `task_bytes` keep the whole run within `--memory`."""

import subprocess
import sys

import pytest
from processes import environment

pytestmark = [
    pytest.mark.clusters,
    pytest.mark.skipif(sys.platform != "linux", reason="memory is read from /proc"),
]

SCRIPT = """
import itertools, os, sys
os.environ["COORDINATOR"] = str(os.getpid())
from daskmaxent.runtime.memory import keep_freed_memory
keep_freed_memory()
import daskmaxent.api, daskmaxent.training.run, probes
from daskmaxent.util.jit import KernelUse, load_kernels
from daskmaxent.options import RuntimeOptions
from daskmaxent.runtime.connect import open_runtime

load_kernels(KernelUse.TRAINING)
options = RuntimeOptions(workers=int(sys.argv[1]) or None, memory="1G")
with open_runtime(options, preload=["daskmaxent.training.run"]) as runtime:
    size, tasks = runtime.task_bytes, runtime.threads
    for piece, allocator in itertools.product([1 << 20, size], ["arrow", "numpy"]):
        def stage():
            return probes.fill(allocator, size, piece, ".", tasks)
        stage.__name__ = f"{allocator}{piece}"
        print(runtime.reduce(stage, [()] * tasks, max))
"""


@pytest.mark.parametrize("workers", [0, 2], ids=["threads", "workers"])
def test_what_one_stage_frees_does_not_add_to_the_next(tmp_path, workers):
    command = [sys.executable, "-c", SCRIPT, str(workers)]
    peaks = subprocess.check_output(command, cwd=tmp_path, env=environment(), text=True).split()
    assert len(peaks) == 4
    assert all(0.7 < int(peak) / 2**30 < 1.05 for peak in peaks), peaks
