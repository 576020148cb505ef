import sys

from shsodm_garage.cli import main

if __name__ == "__main__":
    sys.exit(main())
