"""What a fresh process loads, and how it sets up its threads."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from myofuse import Recording, Stream
from myofuse.core import threads
from tests.factories import decoder_for, gesture_recording

PREDICT = """
import os, sys
from myofuse.cli import main
assert "GOMP_SPINCOUNT" in os.environ and not {"numpy", "torch"} & set(sys.modules)
for name in ("td_lda", "gesture"):
    assert main(["predict", f"{name}.ckpt", "short.csv", "--out", f"{name}.csv"]) == 0
print("loaded:", *{"numba", "scipy.signal", "scipy.linalg", "lightning", "sklearn", "matplotlib"} & set(sys.modules))
"""


def test_a_short_file_is_decoded_alike_without_the_slow_imports(tmp_path):
    samples, decoders = gesture_recording().streams["emg"].samples, {}
    np.savetxt(tmp_path / "short.csv", samples, delimiter=",")
    for name in ("td_lda", "gesture"):
        decoders[name] = decoder_for(name)
        decoders[name].save(tmp_path / f"{name}.ckpt")
    variables = {name: value for name, value in os.environ.items() if not name.startswith(("GOMP_", "OMP_WAIT"))}
    output = subprocess.check_output([sys.executable, "-c", PREDICT], cwd=tmp_path, env=variables, text=True)
    assert output.splitlines()[-1] == "loaded:"
    for name, decoder in decoders.items():
        tables = pd.read_csv(tmp_path / f"{name}.csv"), decoder.predict(Recording({"emg": Stream(samples, 1000)}))
        np.testing.assert_allclose(*(each.select_dtypes(float) for each in tables), atol=1e-4)


@pytest.mark.parametrize(("name", "value"), [("OMP_WAIT_POLICY", "ACTIVE"), ("GOMP_SPINCOUNT", "7")])
def test_the_users_own_setting_of_the_threads_stands(name, value, monkeypatch):
    monkeypatch.setattr(os, "environ", {name: value})
    threads.limit_spinning()
    assert os.environ.get("GOMP_SPINCOUNT") == (value if name == "GOMP_SPINCOUNT" else None)
