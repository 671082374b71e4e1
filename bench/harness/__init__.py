"""What the benchmarks share: running contenders in turn, and comparing their results.

Every benchmark, peer and fuzzer imports this package. That keeps the process and its children on
loopback, and lets it import from `tests`.
"""

import os
import sys
from pathlib import Path

BENCH = Path(__file__).resolve().parents[1]
CLONE = BENCH.parent
CORES = len(os.sched_getaffinity(0))

# Each contender has a thread to a core already, and OpenBLAS's own would only compete with them.
# It reads this when NumPy is imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

sys.path += [str(CLONE), str(CLONE / "tests/offline")]
import network_guard  # noqa: E402

network_guard.install()
