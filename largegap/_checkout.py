"""Make ``largegap.solvers`` and ``largegap.problems`` importable from a source checkout.

There the two are folders beside this package; an installation moves them inside it.
"""

import sys
from pathlib import Path

_package = Path(__file__).parent
if not (_package / "solvers").is_dir():
    sys.modules[__package__].__path__.append(str(_package.parent))
