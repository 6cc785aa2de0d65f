import subprocess
import sys

import pytest

INTERRUPTED = """
import multiprocessing, time
from panelgroups.numerics.parallel import map_python_work

class Interrupting:
    n_done = 0

    def update(self):
        self.n_done += 1
        if self.n_done == 2:
            raise KeyboardInterrupt

try:
    map_python_work(time.sleep, [0, 0, *[600] * 20], 2, Interrupting())
except KeyboardInterrupt:
    print(multiprocessing.active_children())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks its workers")
def test_ctrl_c_ends_the_forked_workers_quietly():
    command = [sys.executable, "-c", INTERRUPTED]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert (done.stdout.strip(), done.stderr) == ("[]", "")
