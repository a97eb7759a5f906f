"""The ``largegap`` command.

In: arguments and model files. Out: files, a summary, and an exit code.
"""

import os
import sys
import warnings
from collections.abc import Sequence

from largegap.cli.commands import BAD_INPUT, FAILED, INTERRUPTED
from largegap.cli.parser import build_parser
from largegap.errors import ConvergenceWarning, NumericalError
from largegap.solvers.errors import LargeGapError, SolveError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    options = build_parser().parse_args(arguments)
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="replace")  # Not every terminal can show "±" or "∞".
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", ConvergenceWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            code = int(options.run(options))
            sys.stdout.flush()
            return code
    except LargeGapError as error:
        _say("error", error)
        return FAILED if isinstance(error, SolveError | NumericalError) else BAD_INPUT
    except MemoryError as error:
        _say("error", f"out of memory. {error}")
        return FAILED
    except BrokenPipeError:
        os._exit(FAILED)
    except KeyboardInterrupt:
        _say("error", "interrupted")
        os._exit(INTERRUPTED)  # A normal exit would wait for a factorization under way.


def _say(kind: str, message: object) -> None:
    clear = "\r\x1b[K" if sys.stderr.isatty() else ""
    print(f"{clear}largegap: {kind}: {' '.join(str(message).split())}", file=sys.stderr, flush=True)
