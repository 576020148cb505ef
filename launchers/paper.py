"""Run all of the paper's experiments and report on them. Takes `shsodm reproduce`'s flags."""

import sys

from shsodm_garage.cli import main

if __name__ == "__main__":
    sys.exit(main(["reproduce", *sys.argv[1:]]))
