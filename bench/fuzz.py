"""Mutates what users write. Each input must be read, or refused with an InputError, quickly.

    python bench/fuzz.py [TARGET...] [--seconds N] [--seed N]

Expressions that are accepted are also compiled and run, a batch at a time. A target that lacks a
file of the sample data says so, and counts as failed.
"""

import argparse
import random
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

from harness import contest
from inputs.fuzz_targets import SCENE, TARGETS, planned_expressions

import tilestream
from tests.samples.sample_data import MissingSampleError

TOO_SLOW = 2  # seconds of the processor, for one input
BATCH = 12  # expressions that are compiled together
JUNK = [*"()[]{},;.=-+*/^%<>!&|\"'#\\e0é\0\t\n\r\ufeff\u2212\u0663"]
JUNK += ["nan", "inf", "-1", "1e400", "9999999999", " if ", " else ", " and ", "null", "2020-02-30"]


def mutated(text):
    """Return a text in which a few places have junk, a gap or a piece from elsewhere in it."""
    for _ in range(random.choice([1, 1, 2, 4])):
        start = random.randrange(len(text) + 1)
        end = start + random.choice([0, 0, 1, 3, 12])
        elsewhere = random.randrange(len(text) + 1)
        pieces = (
            random.choice(JUNK),
            "",
            text[elsewhere : elsewhere + 20],
            random.choice(JUNK) * 300,
        )
        (piece,) = random.choices(pieces, weights=[9, 4, 4, 1])
        text = text[:start] + piece + text[end:]
    return text


def attempt(read, path):
    """Read a file, and return the outcome: "read", "refused", or "FAILED: " and the reason."""
    start = time.thread_time()
    try:
        read(path)
        outcome = "read"
    except tilestream.InputError:
        outcome = "refused"
    except MissingSampleError:
        raise
    except Exception:
        last_lines = traceback.format_exc().splitlines(keepends=True)[-4:]
        outcome = f"FAILED: {''.join(last_lines)}"
    return "FAILED: slow" if time.thread_time() - start > TOO_SLOW else outcome


def run_expressions(texts):
    """Compile and run expressions together, and return the outcome."""
    named = {f"e{number}": text for number, text in enumerate(texts)}
    try:
        tilestream.compute(SCENE, recipe="indices", expressions=named)
    except tilestream.InputError as error:
        if "exceed the bounds" not in str(error):  # as in mean(1e30 * nir)
            raise
        return "in a batch too large to total"
    return "compiled and run"


def fuzz(name, seconds, folder):
    """Fuzz one target, print the first input of each failure, and return whether none failed."""
    target = TARGETS[name]
    path = folder / target.file_name
    outcomes = Counter()
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        text = target.sound_text()
        if random.random() >= 0.2:
            text = mutated(text)
        path.write_bytes(text.encode())
        outcome = attempt(target.read, path)
        if outcome.startswith("FAILED") and outcome not in outcomes:
            print(f"{name}: {outcome}{text[:600]!r}\n", flush=True)
        outcomes[outcome] += 1
        if len(planned_expressions) == BATCH:
            outcomes[run_expressions(planned_expressions)] += BATCH
            planned_expressions.clear()

    totals = Counter(outcome.partition(":")[0] for outcome in outcomes.elements())
    print(name, dict(totals), flush=True)
    return "FAILED" not in totals


def main():
    """Fuzz each target in a folder of its own, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__)
    contest.add_parts(parser, list(TARGETS))
    parser.add_argument("--seconds", type=float, default=60, help="for each")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    random.seed(arguments.seed)
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", tilestream.TilestreamWarning)

    status = 0
    for name in arguments.parts:
        try:
            with tempfile.TemporaryDirectory() as folder:
                is_sound = fuzz(name, arguments.seconds, Path(folder))
        except MissingSampleError as error:
            print(f"{name}: {error}", file=sys.stderr)
            is_sound = False
        if not is_sound:
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
