"""One helper process of a distributed run, whose settings come on standard input. See `helpers`."""

import json
import sys

from myofuse.errors import MyofuseError

if __name__ == "__main__":
    from myofuse.training.from_settings import run_from_settings
    from myofuse.training.signals import leave_stopping_to_main

    leave_stopping_to_main()
    try:
        run_from_settings(json.load(sys.stdin))
    except MyofuseError as error:
        sys.exit(f"error: {error}")
