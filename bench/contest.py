"""Runs contenders in turn, each as a process of its own, and tabulates what they took."""

import argparse
import compileall
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from statistics import median

# Every benchmark and fuzzer imports this module, which keeps it and its children on loopback.
sys.path.append(str(Path(__file__).parents[1] / "tests/offline"))
import network_guard

network_guard.install()

SHARED = Path(os.environ.get("TILESTREAM_SHARED") or Path(__file__).parents[2] / "shared")
CORES = len(os.sched_getaffinity(0))
RELEASE = "8e00e5a"  # the commit that later mosaics are measured against
RELEASED = f"tilestream at {RELEASE}"


@dataclass(frozen=True)
class Timing:
    seconds: float
    process: float
    resident: float  # MiB
    stats: dict


Rounds = list[dict[str, Timing]]
Environment = Mapping[str, str] | None  # None is this process's


def options(description: str, rounds: int) -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=description, formatter_class=layout)
    parser.add_argument("--rounds", type=int, default=rounds)
    parser.add_argument("--work", type=Path, help="keeps the inputs between runs")
    return parser


def add_parts(parser: argparse.ArgumentParser, parts: Sequence[str]) -> None:
    """Let the user name some of a script's `parts`; by default all of them run."""

    def part(name: str) -> str:  # `choices` would refuse the default list
        if name not in parts:
            raise argparse.ArgumentTypeError(f"{name} is not one of {', '.join(parts)}")
        return name

    parser.add_argument("parts", nargs="*", type=part, default=list(parts), help=", ".join(parts))


def add_warm_up(parser: argparse.ArgumentParser) -> None:
    about = "rounds that are not counted, since they compile and fill the caches"
    parser.add_argument("--warm-up", type=int, default=1, metavar="N", help=about)


@contextmanager
def workplace(kept: Path | None, name: str = "") -> Iterator[Path]:
    # As pip does on installing; the peers' libraries have their bytecode too.
    compileall.compile_dir(Path(find_spec("tilestream").origin).parent, quiet=1)
    with tempfile.TemporaryDirectory() as scratch:
        work = (kept or Path(scratch)) / name
        work.mkdir(parents=True, exist_ok=True)
        yield work


def spawn(*command: object, env: Environment = None) -> tuple[str, float, float]:
    """What Python printed, its seconds, and the peak resident MiB of its largest process."""
    os.sync()
    # A child's peak starts at its parent's, so a small process comes between.
    line = [sys.executable, __file__, *map(str, command)]
    done = subprocess.run(line, stdout=subprocess.PIPE, text=True, env=env)
    if done.returncode:
        raise SystemExit(f"failed: {' '.join(line[2:])}")
    printed, seconds, resident = done.stdout.rsplit("\n", 2)
    return printed, float(seconds), float(resident)


def _measure(command: list[str]) -> None:
    start = time.perf_counter()
    child = os.posix_spawn(sys.executable, [sys.executable, *command], os.environ)
    _, status, usage = os.wait4(child, 0)
    print(f"\n{time.perf_counter() - start}\n{usage.ru_maxrss / 1024}", end="")
    sys.exit(bool(status))


def peer(*command: object) -> Timing:
    """A script that prints its own seconds."""
    printed, process, resident = spawn(*command)
    return Timing(float(printed), process, resident, {})


def timed(*arguments: object, env: Environment = None) -> Timing:
    """Run a tilestream command, leaving in place whatever its output already holds."""
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder, "stats.json")
        # Without -P, a package in the current folder would come before the one that `env` names.
        line = "-P", "-m", "tilestream", *arguments, "--stats", report, "-q"
        _, process, resident = spawn(*line, env=env)
        stats = json.loads(report.read_text())
    return Timing(stats["seconds"], process, resident, stats)


def ours(command: str, out: Path, *arguments: object, env: Environment = None) -> Timing:
    """Make `out` from nothing. With `env=released(work)`, the released commit does it."""
    shutil.rmtree(out, ignore_errors=True)
    return timed(command, *arguments, "-o", out, env=env)


def released(work: Path) -> Environment:
    """Unpack the released commit into `work`, and return an environment that imports it."""
    folder = work.resolve() / f"released-{RELEASE}"
    if not folder.exists():
        line = "git", "-C", Path(__file__).parents[1], "archive", RELEASE, "tilestream"
        packed = subprocess.run(line, stdout=subprocess.PIPE, check=True).stdout
        unfinished = folder.with_suffix(".partial")
        with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
            archive.extractall(unfinished, filter="data")
        unfinished.rename(folder)
    compileall.compile_dir(folder, quiet=1)

    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), os.environ["PYTHONPATH"]])}
    imported, _, _ = spawn("-P", "-c", "import tilestream; print(tilestream.__file__)", env=env)
    if not Path(imported.strip()).is_relative_to(folder):
        raise SystemExit(f"{imported.strip()} is imported in place of the release in {folder}")
    return env


def race(contenders: dict[str, Callable[[], Timing]], rounds: int, warm_up: int = 1) -> Rounds:
    """Taking turns spreads a change in the machine's load over all of them."""
    runs = [{name: run() for name, run in contenders.items()} for _ in range(warm_up + rounds)]
    runs = runs[warm_up:]
    print("\n| Run | Seconds | Whole process, s | Peak resident, MiB |\n|---|---|---|---|")
    for name in contenders:
        seconds, process, resident = (
            median(getattr(run[name], key) for run in runs)
            for key in ("seconds", "process", "resident")
        )
        print(f"| {name} | {seconds:.2f} | {process:.2f} | {resident:.0f} |", flush=True)
    return runs


def ratios(runs: Rounds, over: str, under: str, key: str = "seconds") -> list[float]:
    return [getattr(run[over], key) / getattr(run[under], key) for run in runs]


def tabulate(*rows: tuple[str, list[float], str]) -> None:
    """A row is a label, a figure from each round, and the target."""
    print("\n| Figure | Median | Range | Target |\n|---|---|---|---|")
    for label, figures, target in rows:
        spread = f"{min(figures):.2f}-{max(figures):.2f}"
        print(f"| {label} | {median(figures):.2f} | {spread} | {target} |", flush=True)


if __name__ == "__main__":
    _measure(sys.argv[1:])
