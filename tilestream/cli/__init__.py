"""The `tilestream` command.

`arguments` declares the command line, from the shared parts in `flags`. The package `commands` has
a function for each command, which turns the parsed arguments into a call of the Python API with
the help of `options`, and prints the result with the help of `display`.
"""

import gc
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence

from tilestream.cli.arguments import join_negative_values, parser
from tilestream.cli.commands import load_command
from tilestream.model.errors import InputError, TilestreamError, TilestreamWarning

EXIT_FAILURE = 1
EXIT_BAD_INPUT = 2  # as argparse gives for bad usage


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, by default the process's own, and return its exit status."""
    # Nothing here uses BLAS, whose idle threads would spin on the cores that we need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Otherwise PoCL compiles each kernel again at its first launch, to no gain.
    os.environ.setdefault("POCL_WORK_GROUP_SPECIALIZATION", "0")

    if arguments is None:
        arguments = sys.argv[1:]
    args = parser().parse_args(join_negative_values(arguments))
    gc.set_threshold(200_000)  # imports make many objects and no garbage
    with warnings.catch_warnings(action="always", category=TilestreamWarning):
        warnings.showwarning = _print_warning
        return _run_command(args)


def _run_command(args: Namespace) -> int:
    """Run the parsed command, and turn any error into one line and an exit status."""
    try:
        command = load_command(args.command)
        return command(args) or 0
    except KeyboardInterrupt:
        _print_error("interrupted; run the same command again to resume")
        return EXIT_FAILURE
    except BrokenPipeError:
        # The reader, such as `head`, has gone. Python's last flush must not fail on the pipe too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return EXIT_FAILURE
    except Exception as error:
        if os.environ.get("TILESTREAM_DEBUG"):
            raise
        if isinstance(error, TilestreamError | OSError):
            _print_error(error)
        else:
            fault = f"{type(error).__name__}: {error}"
            _print_error(f"unexpected {fault}; set TILESTREAM_DEBUG=1 to see where")
        return EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_FAILURE


def _print_warning(message: Warning | str, *origin: object, **more_origin: object) -> None:
    """Print a warning without the place in the code that issued it."""
    print(f"tilestream: warning: {message}", file=sys.stderr)


def _print_error(message: object) -> None:
    print(f"tilestream: error: {message}", file=sys.stderr)
