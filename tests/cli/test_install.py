import os
import subprocess
import sys
from pathlib import Path

from tests.commands import GESTURE_DATA, QUIET

CHECKOUT = Path(__file__).parents[2]


def test_a_wheel_trains_outside_the_checkout_and_holds_the_checkpoints(tmp_path):
    offline = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--disable-pip-version-check"]
    subprocess.run(
        [sys.executable, "-m", "pip", "install", *offline, "--target", tmp_path / "site", CHECKOUT], check=True
    )
    script = """
import sys, myofuse.cli
myofuse.Decoder.load("ninapro_db1")
print(myofuse.__file__)
sys.exit(myofuse.cli.main() or "lightning" in sys.modules)  # a closed-form fit does without that slow import
"""
    result = subprocess.run(
        [sys.executable, "-c", script, "train", "experiment=td_lda", *GESTURE_DATA, *QUIET, "report=true"],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(tmp_path / "site")},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    assert result.stdout.startswith(str(tmp_path / "site"))
    assert len(list(tmp_path.glob("runs/*/report.html"))) == 1
