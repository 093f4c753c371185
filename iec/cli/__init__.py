"""The command line: parse, call, print. Commands import what they need, so that `--help` is instant."""

import os
import signal
import sys

from iec.errors import IecError


def main() -> None:
    # The work is spread over k points. Threads inside BLAS would only compete with that.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    from iec.cli.commands import app
    from iec.cli.output import complain

    try:
        app(prog_name="iec")
    except IecError as error:
        complain(error)
        sys.exit(error.status)
    except MemoryError:
        complain(IecError("Out of memory. `iec check` estimates what a deck needs."))
        sys.exit(IecError.status)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
