"""The `tilestream` command."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence

from tilestream.cli.arguments import joined, parser
from tilestream.model.errors import InputError, TilestreamError, TilestreamWarning


def _fail(message: object, status: int) -> int:
    print(f"tilestream: error: {message}", file=sys.stderr)
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    # Nothing here uses BLAS, whose idle threads would spin on the cores that we need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Or PoCL compiles each kernel again at its first launch, to no gain.
    os.environ.setdefault("POCL_WORK_GROUP_SPECIALIZATION", "0")
    options = parser().parse_args(joined(sys.argv[1:] if arguments is None else arguments))
    gc.set_threshold(200_000)  # imports make many objects and no garbage
    from tilestream.cli import commands, daemon, zones

    with warnings.catch_warnings(action="always", category=TilestreamWarning):
        warnings.showwarning = lambda message, *_, **__: print(
            f"tilestream: warning: {message}", file=sys.stderr
        )
        try:
            home = next(m for m in (daemon, zones, commands) if hasattr(m, options.command))
            return getattr(home, options.command)(options) or 0
        except KeyboardInterrupt:
            return _fail("interrupted; run the same command again to resume", 1)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except Exception as error:
            if os.environ.get("TILESTREAM_DEBUG"):
                raise
            if isinstance(error, TilestreamError | OSError):
                return _fail(error, 2 if isinstance(error, InputError) else 1)
            return _fail(f"unexpected {error!r}; set TILESTREAM_DEBUG=1 to see where", 1)
