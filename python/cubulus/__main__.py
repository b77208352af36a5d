"""The `cubulus` command."""

import signal
import sys

from . import _engine


def main() -> None:
    """Runs the command line and exits with its status."""
    # The engine attends to Ctrl-C itself; Python's handler would add a traceback.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(_engine.main(sys.argv))


if __name__ == "__main__":
    main()
