import sys
from importlib import import_module

import pytest

from myofuse.core.fingerprints import fingerprint

FILES = {
    "__init__.py": "DEPTH = 2",
    "layers.py": "from . import DEPTH\nGAIN = 3",
    "unrelated.py": "OTHER = 4",
    "blocks.py": '''
from hashed_kit.unrelated import OTHER
WIDTH, TABLE = 5, {}
TABLE["slope"] = 6

def register(name):
    return lambda block: block

def helper():
    from .layers import GAIN
    return WIDTH * GAIN * 7

@register("named_loss")
def loss():
    return 8

class Mine:
    """A docstring."""
    objective = "named_loss"

    def forward(self):
        return helper() + 9  # a comment

@register("rival")
class Rival:
    size = OTHER + 10
''',
}


def fingerprint_in(folder, old="", new=""):
    (folder / "hashed_kit").mkdir(parents=True)
    for name, text in FILES.items():
        (folder / "hashed_kit" / name).write_text(text.replace(old, new))
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        found = fingerprint(import_module("hashed_kit.blocks").Mine)
    for name in [each for each in sys.modules if each.partition(".")[0] == "hashed_kit"]:
        del sys.modules[name]
    return found


@pytest.mark.parametrize("number", "2356789")
def test_all_that_a_block_uses_counts(number, tmp_path):
    assert fingerprint_in(tmp_path / "a") != fingerprint_in(tmp_path / "b", number, "0")


@pytest.mark.parametrize(("old", "new"), [("4", "0"), ("10", "0"), ("A doc", "My "), ("a comm", ""), (" + ", "+")])
def test_remarks_and_other_blocks_do_not(old, new, tmp_path):
    assert fingerprint_in(tmp_path / "a") == fingerprint_in(tmp_path / "b", old, new)
