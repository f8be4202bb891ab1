import pytest

from myofuse.io.failures import ReaderCrash


@pytest.fixture(autouse=True)
def crashes_fail(monkeypatch):
    """A reader's crash reaches users as a `MyofuseError` too, but no test may take it for a refusal."""
    monkeypatch.setattr(ReaderCrash, "__init__", lambda self, message: pytest.fail(message))
