"""How many cores' worth of work a command gets out of a large node, simulated by node.c.

The machine must be idle. It needs a C compiler, and the right to call perf_event_open.
"""

import os
import statistics
import subprocess
from collections.abc import Callable
from functools import cache
from pathlib import Path

from timing import Words, cpu_seconds, seconds

CORES = 64


@cache
def library() -> Path:
    path = Path("node.so").resolve()
    source = Path(__file__).with_suffix(".c")
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", "-o", path, source], check=True)
    return path


def cores_worth(words: Callable[[], Words], on_lustre: bool = False, rounds: int = 3) -> float:
    """The CPU time of one thread at full speed, over the simulated time of all threads."""
    # All threads together then take one real core, which leaves the other for timers and the kernel.
    slow = {"LD_PRELOAD": str(library()), "SLOWDOWN": str(CORES)} | ({"NETWORK_FS": "1"} if on_lustre else {})

    def once() -> float:
        alone = cpu_seconds([*words(), "--threads", 1])
        return alone * CORES / seconds([*words(), "--threads", CORES], env=os.environ | slow)

    return statistics.median(once() for _ in range(rounds))
