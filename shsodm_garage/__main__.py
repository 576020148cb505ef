import sys
from pathlib import Path

from shsodm_garage.cli import main

if __name__ == "__main__":
    # `python -m` puts the working folder on the path, and that may be someone else's run.
    if not sys.flags.safe_path and Path(sys.path[0]) != Path(__file__).parents[1]:
        del sys.path[0]
    sys.exit(main())
