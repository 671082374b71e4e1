"""The cost of the `lst` recipe's input and output alone, with no arithmetic.

    python -m peers.io_floor SCENE.zarr RESULT.zarr

It reads and decodes every chunk of the inputs, and encodes and writes every chunk of a result of
`peers.lst`, which is thus rewritten as it was.
"""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from harness import CORES
from harness.stores import CHUNK
from numcodecs import Blosc, blosc

from peers.clock import printing_seconds
from peers.lst import INPUTS, OUTPUTS


def chunk_files(store, names):
    return [path for name in names for path in (store / name).glob("c/*/*")]


def main(scene, result):
    """Take the result's chunks into memory, and then time reading the scene and writing them."""
    blosc.use_threads = False  # each core has a chunk of its own
    codec = Blosc("lz4", 5, Blosc.SHUFFLE)
    sources = chunk_files(scene, INPUTS)
    results = {}
    for path in chunk_files(result, [*OUTPUTS, "quality"]):
        results[path] = np.frombuffer(codec.decode(path.read_bytes()), "i2")
        path.unlink()
    per_thread = threading.local()

    def read(path):
        if not hasattr(per_thread, "buffer"):
            per_thread.buffer = np.empty(CHUNK * CHUNK, "u2")
        codec.decode(path.read_bytes(), out=per_thread.buffer)

    def write(path):
        path.write_bytes(codec.encode(results[path]))

    with printing_seconds(), ThreadPoolExecutor(CORES) as pool:
        list(pool.map(read, sources))
        list(pool.map(write, results))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
