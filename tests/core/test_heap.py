import os
import platform
import subprocess
import sys

import pytest

COUNT_FAULTS = """
import resource
import numpy as np
from geosph.core.heap import freed_memory_kept

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(20):
        np.ones(2**18)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

before = faults()
with freed_memory_kept():
    during = faults()
print(before, during, faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="The thresholds are glibc's")
def test_a_workers_arrays_are_not_mapped_afresh_in_a_task_and_are_again_after_it():
    as_a_worker = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    said = subprocess.run([sys.executable, "-c", COUNT_FAULTS], env=as_a_worker, capture_output=True, check=True)
    before, during, after = map(int, said.stdout.split())
    assert 5 * during < min(before, after)
