"""The ``largegap`` command.

In: arguments and model files. Out: files, a summary, and an exit code.
"""

import os
import sys
import warnings
from collections.abc import Sequence

from largegap._command import FAILED, INTERRUPTED, say
from largegap.budget import time_limited
from largegap.cli.commands import BAD_INPUT
from largegap.cli.parser import build_parser
from largegap.errors import ConvergenceWarning, FileWarning, NumericalError
from largegap.solvers.errors import LargeGapError, SolveError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    options = build_parser().parse_args(arguments)
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="replace")  # Not every terminal can show "±" or "∞".
    try:
        with warnings.catch_warnings(), time_limited(getattr(options, "time_limit", None)):
            for category in ConvergenceWarning, FileWarning:
                warnings.simplefilter("always", category)
            warnings.showwarning = lambda message, *_, **__: say("warning", message)
            code = int(options.run(options))
            sys.stdout.flush()
            return code
    except LargeGapError as error:
        say("error", error)
        return FAILED if isinstance(error, SolveError | NumericalError) else BAD_INPUT
    except MemoryError as error:
        say("error", f"out of memory: {str(error) or 'none is left'}")
        return FAILED
    except BrokenPipeError:
        os._exit(FAILED)
    except KeyboardInterrupt:
        say("error", "interrupted")
        os._exit(INTERRUPTED)  # A normal exit would wait for a factorization under way.
