"""Environment variables that hold for a while, since a sweep or a study goes on in the same process."""

import os
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def with_variables(**values: object) -> Iterator[None]:
    before = {name: os.environ[name] for name in values if name in os.environ}
    os.environ.update({name: str(value) for name, value in values.items()})
    try:
        yield
    finally:
        for name in values:
            os.environ.pop(name, None)
        os.environ.update(before)
