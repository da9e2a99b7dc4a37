"""``python -m gpuinar`` is the ``gpuinar`` command."""

import sys

from gpuinar.cli import main

if __name__ == "__main__":
    sys.exit(main())
