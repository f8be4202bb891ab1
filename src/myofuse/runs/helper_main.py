"""One helper process of a distributed run, whose settings come on standard input. See `helpers`."""

import json
import os
import sys
import threading

from myofuse.core.errors import MyofuseError
from myofuse.training.signals import leave_stopping_to_main


def _end_with_main() -> None:
    os.read(sys.stdin.fileno(), 1)  # nothing more comes, so this returns when the main process is gone
    os._exit(1)


if __name__ == "__main__":
    leave_stopping_to_main()
    settings = json.loads(sys.stdin.readline() or sys.exit(1))
    threading.Thread(target=_end_with_main, daemon=True).start()

    from myofuse.runs.from_settings import run_from_settings

    try:
        run_from_settings(settings)
    except MyofuseError as error:
        sys.exit(f"error: {error}")
