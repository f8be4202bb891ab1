"""The same as `myofuse transfer`."""

import sys

from myofuse.cli import main

if __name__ == "__main__":
    sys.exit(main(["transfer", *sys.argv[1:]]))
