"""Running contenders in turn, each as a process of its own, and tabulating what they took."""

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
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from harness import BENCH, CLONE

RELEASE = "8e00e5a"  # the commit that later mosaics are measured against
RELEASED = f"tilestream at {RELEASE}"


@dataclass(frozen=True)
class Timing:
    """What one run of a contender took."""

    seconds: float  # of the work itself, without imports and compilation
    process: float  # seconds of the whole process
    resident: float  # MiB, at the peak
    stats: dict = field(default_factory=dict)  # what tilestream's --stats wrote


class Finished(NamedTuple):
    """A process that has ended well."""

    printed: str
    seconds: float
    resident: float  # MiB, at the peak


class Figure(NamedTuple):
    """A row of the table of figures."""

    label: str
    values: Sequence[float]  # one from each round
    target: str = ""


Rounds = list[dict[str, Timing]]  # for each round, the timings by contender
Environment = Mapping[str, str] | None  # None is this process's


def options(description: str, rounds: int | None) -> argparse.ArgumentParser:
    """Return a parser with the options that every benchmark has."""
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
    meaning = "rounds that are not counted, since they compile and fill the caches"
    parser.add_argument("--warm-up", type=int, default=1, metavar="N", help=meaning)


@contextmanager
def workplace(kept: Path | None, name: str = "") -> Iterator[Path]:
    """Give the folder `name` within `kept`, or within a temporary folder if that is None."""
    # As pip does on installing; the peers' libraries have their bytecode too.
    compileall.compile_dir(Path(find_spec("tilestream").origin).parent, quiet=1)
    with tempfile.TemporaryDirectory() as scratch:
        work = (kept or Path(scratch)) / name
        work.mkdir(parents=True, exist_ok=True)
        yield work


def importing_from(folder: Path) -> dict[str, str]:
    """Return an environment in which Python looks for modules in `folder` first."""
    return os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), os.environ["PYTHONPATH"]])}


def spawn(*arguments: object, env: Environment = None) -> Finished:
    """Run Python with these arguments, and stop the benchmark if it fails."""
    os.sync()  # or it would pay for what the last contender wrote
    words = [str(argument) for argument in arguments]
    # Without -P, a package in the current folder would come before the one that `env` names.
    command = [sys.executable, BENCH / "harness/measure.py", "-P", *words]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, env=env)
    if done.returncode:
        raise SystemExit(f"failed: {' '.join(words)}")
    printed, seconds, resident = done.stdout.rsplit("\n", 2)
    return Finished(printed, float(seconds), float(resident))


def peer(module: str, *arguments: object, replacing: Path | None = None) -> Timing:
    """Run a module of `peers`, which prints its own seconds, after deleting `replacing`."""
    if replacing:
        shutil.rmtree(replacing, ignore_errors=True)
    process = spawn("-m", f"peers.{module}", *arguments, env=importing_from(BENCH))
    return Timing(float(process.printed), process.seconds, process.resident)


def timed(*arguments: object, env: Environment = None) -> Timing:
    """Run a tilestream command, leaving in place whatever its output already holds."""
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder, "stats.json")
        process = spawn("-m", "tilestream", *arguments, "--stats", report, "-q", env=env)
        stats = json.loads(report.read_text())
    return Timing(stats["seconds"], process.seconds, process.resident, stats)


def ours(command: str, out: Path, *arguments: object, env: Environment = None) -> Timing:
    """Make `out` from nothing. With `env=released(work)`, the released commit does it."""
    shutil.rmtree(out, ignore_errors=True)
    return timed(command, *arguments, "-o", out, env=env)


def released(work: Path) -> Environment:
    """Unpack the released commit into `work`, and return an environment that imports it."""
    folder = work.resolve() / f"released-{RELEASE}"
    if not folder.exists():
        command = ["git", "-C", CLONE, "archive", RELEASE, "tilestream"]
        packed = subprocess.run(command, stdout=subprocess.PIPE)
        if packed.returncode:
            raise SystemExit(f"this clone lacks commit {RELEASE}; fetch it, or race without it")
        unfinished = folder.with_suffix(".partial")
        with tarfile.open(fileobj=io.BytesIO(packed.stdout)) as archive:
            archive.extractall(unfinished, filter="data")
        unfinished.rename(folder)
    compileall.compile_dir(folder, quiet=1)

    env = importing_from(folder)
    imported = spawn("-c", "import tilestream; print(tilestream.__file__)", env=env).printed.strip()
    if not Path(imported).is_relative_to(folder):
        raise SystemExit(f"{imported} is imported in place of the release in {folder}")
    return env


def clocked(function: Callable[..., Any], *arguments: object) -> tuple[Any, float]:
    """Call a function in this process, and return its result and its seconds."""
    start = time.perf_counter()
    result = function(*arguments)
    return result, time.perf_counter() - start


def race(contenders: Mapping[str, Callable[[], Timing]], rounds: int, warm_up: int = 1) -> Rounds:
    """Run each contender once in each round, and print the medians of the rounds that count.

    Taking turns spreads a change in the machine's load over all of them.
    """
    runs = []
    for _ in range(warm_up + rounds):
        runs.append({name: contender() for name, contender in contenders.items()})
    runs = runs[warm_up:]

    rows = []
    for name in contenders:
        seconds = median(run[name].seconds for run in runs)
        process = median(run[name].process for run in runs)
        resident = median(run[name].resident for run in runs)
        rows.append([name, f"{seconds:.2f}", f"{process:.2f}", f"{resident:.0f}"])
    print_table(["Run", "Seconds", "Whole process, s", "Peak resident, MiB"], rows)
    return runs


def ratios(runs: Rounds, over: str, under: str, key: str = "seconds") -> list[float]:
    """Return each round's ratio of two contenders, in the field `key` of their timings."""
    return [getattr(run[over], key) / getattr(run[under], key) for run in runs]


def tabulate(*figures: Figure) -> None:
    """Print each figure's median and range beside its target."""
    rows = []
    for label, values, target in figures:
        spread = f"{min(values):.2f}-{max(values):.2f}"
        rows.append([label, f"{median(values):.2f}", spread, target])
    print_table(["Figure", "Median", "Range", "Target"], rows)


def table(head: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a table in Markdown."""
    lines = [f"| {' | '.join(map(str, row))} |" for row in (head, *rows)]
    lines.insert(1, "|---" * len(head) + "|")
    return "\n".join(lines)


def print_table(head: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{table(head, rows)}", flush=True)
