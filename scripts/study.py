"""The same as `myofuse study`."""

import sys

from myofuse.cli import main

if __name__ == "__main__":
    sys.exit(main(["study", *sys.argv[1:]]))
