import platform
import threading
from concurrent.futures import CancelledError

import pytest

from ddnerf_jax.data.pixels.parallel import in_background, map_images
from tests.jobs.running import spawn

REUSE = """
import os, threading
os.cpu_count = lambda: 16
import numpy as np
from ddnerf_jax.machine import process

def steps():
    np.ones(10**8, np.uint8)
    before = process.page_faults()
    np.ones(10**8, np.uint8)
    print(process.page_faults() - before)

for tune in (lambda: None, process.keep_freed_memory):
    tune()
    if not os.fork():  # A thread that has ended would leave its arena to the next.
        thread = threading.Thread(target=steps)
        thread.start(), thread.join()
        os._exit(0)
    os.wait()
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")
def test_a_threads_large_block_is_reused_without_faults_on_many_cores():
    with spawn("-u", "-c", REUSE) as process:
        stock, tuned = map(int, process.communicate()[0].split())
    assert tuned < 10 < stock


def test_decoding_in_the_background_stops_when_nobody_will_wait_for_it():
    done = []

    def slow(i):
        threading.Event().wait(0.01)
        done.append(i)

    with in_background(lambda: map_images(slow, range(5000), "")) as result:
        pass
    assert len(done) < 5000
    with pytest.raises(CancelledError):
        result()
