"""Run Python with the given arguments, and then print its seconds and its peak resident MiB.

A child's peak memory starts at its parent's, so this small process comes between a benchmark and
a contender. Where the contender has several processes, the peak is that of the largest.
"""

import os
import sys
import time

if __name__ == "__main__":
    start = time.perf_counter()
    child = os.posix_spawn(sys.executable, [sys.executable, *sys.argv[1:]], os.environ)
    _, status, usage = os.wait4(child, 0)
    print(f"\n{time.perf_counter() - start}\n{usage.ru_maxrss / 1024}", end="")
    sys.exit(1 if status else 0)
