"""What tilestream is raced against: the same jobs, as a skilled user of other tools would do them.

Each peer has all the cores. Those that run as processes, as `python -m peers.NAME` from bench/,
print the seconds of the work itself, without imports and compilation.
"""

import harness  # noqa: F401 (which keeps them on loopback)
