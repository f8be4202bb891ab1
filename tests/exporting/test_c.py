import re
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import myofuse
from myofuse import Decoder, MyofuseError, Recording, Stream, export_c
from myofuse.cli import main
from myofuse.core.files import write_text
from myofuse.exporting.blueprint import Blueprint
from myofuse.exporting.c import export as exporting
from myofuse.exporting.c.building import build, replay
from myofuse.exporting.c.constants import PANEL, Layer, literal, rounded
from myofuse.exporting.c.source import source_of
from tests.exporting.decoders import CASES, assert_as_predicted, case, recording_of
from tests.factories import GESTURES, decoder_for
from tests.systems import IS_WINDOWS

WARNINGS = ["-Wall", "-Wextra", "-Werror", "-pedantic", "-Wshadow", "-Wdouble-promotion", "-Wvla"]
STRICT = ["cc", "-std=c99", "-ffp-contract=off", *WARNINGS, "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
FAULTS = [
    ("td_lda", "value * last < 0", "value * last < 1", "differ in .* rows"),
    ("td_lda", "value * last < 0", "value * last <", "cannot build"),
    ("td_lda", "s->spoilt = 50", "s->spoilt = 45", "which rows are valid"),
    ("motion", "s->spoilt -= s->spoilt > 0", "s->spoilt = 0", "which rows are valid"),
    ("motion", "s->unbroken = 0;\n        s->spoilt", "s->spoilt", "differ in .* rows"),
]
with_compiler = pytest.mark.skipif(IS_WINDOWS or not shutil.which("cc"), reason="needs cc, with its sanitisers")


@pytest.fixture(autouse=True)
def _no_search_for_leaks(monkeypatch):
    monkeypatch.setenv("ASAN_OPTIONS", "detect_leaks=0")  # it needs ptrace, which containers often refuse


def written(decoder, folder, int8=False):
    """The decoder that the code stands for, and the code's cost."""
    blueprint = Blueprint(decoder, "C")
    texts, cost = source_of(blueprint, "decoder", int8)
    for path, text in texts.items():
        write_text(folder / path, text)
    return blueprint.decoder, cost


def output_of(folder, body, name="decoder"):
    write_text(folder / "main.c", f'#include <stdio.h>\n#include "{name}.h"\nint main(void) {{ {body} return 0; }}\n')
    subprocess.run([*STRICT, "main.c", f"{name}.c", "-lm", "-o", "main"], cwd=folder, check=True)
    return subprocess.check_output([folder / "main"], encoding="utf-8")


@with_compiler
@pytest.mark.parametrize(("name", "int8"), [*((each, False) for each in CASES), ("gesture", True), ("control", True)])
def test_a_strict_build_gives_the_rows_of_python(name, int8, tmp_path):
    decoder, samples = case(name)
    decoder, _ = written(decoder, tmp_path, int8)
    assert_as_predicted(decoder, samples, replay(build(STRICT, tmp_path, "decoder"), samples))


@with_compiler
def test_a_padded_decoder_whose_first_sample_is_lost_waits_for_a_window(tmp_path):
    decoder, samples = case("td_lda of envelopes, padded")
    samples = np.vstack([samples[:1] * np.nan, samples])
    written(decoder, tmp_path)
    assert_as_predicted(decoder, samples, replay(build(STRICT, tmp_path, "decoder"), samples))


@with_compiler
def test_a_snapshot_keeps_the_turn_of_the_band_and_the_bad_channel(tmp_path):
    decoder, samples = case("control")
    turned = np.roll(samples, 1, axis=1) * [0, 1, 1, 1]
    (live := decoder.stream(follow=True)).push(emg=np.nan_to_num(turned, posinf=0))
    snapshot = live.snapshot()
    assert not torch.equal(snapshot.network.templates.gains, decoder.network.templates.gains)
    recordings = [Recording({"emg": Stream(each, 200)}) for each in (turned, turned[:2])]
    assert export_c(snapshot, tmp_path, recordings=recordings).agreement.agreeing == 1


@with_compiler
def test_a_saturated_channel_is_no_effort_in_a_snapshot_or_its_exports(tmp_path):
    decoder, samples = case("control")
    samples = np.nan_to_num(samples, posinf=0)
    samples[:, 3] = np.random.default_rng(0).choice([-128, 127], len(samples))
    followed = (live := decoder.stream(follow=True, strength=True)).push(emg=samples)
    assert live.bad_channels() == {"ch4": "saturated"}
    live.snapshot().save(tmp_path / "model.ckpt")
    fixed = (snapshot := Decoder.load(tmp_path)).stream(strength=True).push(emg=samples)
    same = (fixed["predicted"] == followed["predicted"]) & (fixed["strength"] > 0) & fixed["time"].between(4, 12)
    assert same.sum() > 50
    np.testing.assert_allclose(fixed["strength"][same], followed["strength"][same], atol=1e-3)
    recordings = [Recording({"emg": Stream(samples, 200)})]
    for export in (export_c, myofuse.export_onnx_whole):
        assert export(snapshot, tmp_path, recordings=recordings).agreement.agreeing == 1


@with_compiler
def test_reset_starts_the_rows_anew_and_overflow_is_an_invalid_row(tmp_path):
    _, cost = written(case("control")[0], tmp_path)
    body = """
        static decoder_state state; decoder_row row;
        decoder_init(&state);
        for (int round = 0; round < 3; round++, decoder_reset(&state), puts("")) {
            for (int t = 0; t < 100; t++) {
                float sample[4] = {t * t % 7, t * t % 5, t % 3, round == 1 && t > 80 ? t % 2 * 1e30f : t % 2};
                if (decoder_push(&state, sample, &row))
                    printf("%d:%d:%a ", t, row.command, (double)row.probabilities[0]);
            }
        }
        printf("%d", (int)sizeof state);
    """
    first, overflowing, again, size = output_of(tmp_path, body).splitlines()
    assert first == again
    assert [each.split(":")[0] for each in first.split()] == ["49", "59", "69", "79", "89", "99"]
    assert overflowing.split() == [*first.split()[:4], "89:-1:nan", "99:-1:nan"]
    assert 0 <= int(size) - cost.ram_bytes < 16  # padding


@with_compiler
def test_names_stay_text(tmp_path):
    names = {"rest": 'a "*/ b\\', "fist": "/* ??/ %s\n#error", "point": "größe 握{{ 7 }}1"}
    recordings = [recording_of(label, each, names=names) for each in (1, 2) for label in GESTURES]
    channels, unit = ["*/", '"', "\\", "x\ty"], '"*/µV'
    recordings = [
        replace(each, streams={"emg": replace(each.streams["emg"], channels=channels, unit=unit)})
        for each in recordings
    ]
    export_c(decoder := myofuse.fit(recordings, "td_lda"), tmp_path, name="Left_2")
    body = """
        for (int i = 0; i < LEFT_2_COMMANDS; i++) printf("%s|", Left_2_command_names[i]);
        for (int i = 0; i < LEFT_2_CHANNELS; i++) printf("%s|", Left_2_channel_names[i]);
        printf("%s", LEFT_2_UNIT);
    """
    assert sorted(decoder.outputs) == sorted(names.values())
    assert output_of(tmp_path, body, "Left_2").split("|") == [*decoder.outputs, "rejected", *channels, unit]


@with_compiler
@pytest.mark.skipif(sys.platform != "linux", reason="reads the symbols of an ELF file")
def test_it_needs_only_the_maths_library_and_its_constants_are_as_large_as_it_says(tmp_path):
    _, cost = written(Decoder.load("myo_control"), tmp_path)
    subprocess.run(["cc", "-std=c99", "-fno-stack-protector", "-c", "decoder.c"], cwd=tmp_path, check=True)
    symbols = [
        line.split()[-2:] for line in subprocess.check_output(["nm", "decoder.o"], cwd=tmp_path, text=True).splitlines()
    ]
    needed = {name.lstrip("_") for kind, name in symbols if kind == "U"}
    assert needed <= {"expf", "logf", "sqrtf", "memset", "GLOBAL_OFFSET_TABLE_"}
    assert not [name for kind, name in symbols if kind in "bBC"]
    assert 0.8 < cost.flash_bytes / (tmp_path / "decoder.o").stat().st_size < 1
    assert (cost.flash_bytes < 240_000, cost.ram_bytes < 30_000) == (True, True)
    fast = subprocess.run(["cc", "-ffast-math", "-fsyntax-only", "decoder.c"], cwd=tmp_path, capture_output=True)
    assert b"without -ffast-math" in fast.stderr


@with_compiler
def test_the_command_reports_and_its_vectors_replay(tmp_path, capsys):
    run, out = tmp_path / "run", tmp_path / "out"
    settings = ["experiment=td_lda", "data=simulated_gestures", "data.subjects=[1]", "report=false", "logger=none"]
    assert main(["train", *settings, f"run_dir={run}"]) == 0
    capsys.readouterr()
    assert (
        main(["export", str(run), "--out", str(out), "--format", "c", "--int8", "--vote", "3", "--check-on", str(run)])
        == 0
    )
    printed = capsys.readouterr().out
    assert re.search(r"Flash: [\d.]+ kB.*\nRAM: [\d.]+ kB.*\nOperations: about [\d,]+ ", printed)
    before, after = map(float, re.search(r"Accuracy: ([\d.]+) % with float weights, ([\d.]+) %", printed).groups())
    assert (before > 50, abs(before - after) < 1) == (True, True)
    assert "vote_1(s, out)" in (out / "decoder.c").read_text("utf-8")

    samples = np.loadtxt(out / "decoder_test/samples.csv", delimiter=",", dtype=np.float32)
    expected = pd.read_csv(out / "decoder_test/rows.csv")
    assert (expected["command"].nunique() > 2, expected["valid"].min()) == (True, 0)
    np.testing.assert_allclose(replay(build(STRICT, out, "decoder"), samples), expected, atol=1e-3)


@pytest.mark.parametrize(("compiler", "cause"), [("", "no C compiler was found"), ("cc '", "builds no program")])
def test_without_a_compiler_it_writes_the_code_and_says_so(compiler, cause, tmp_path, monkeypatch, capsys):
    case("td_lda")[0].save(tmp_path / "model.ckpt")
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("CC", compiler)
    assert main(["export", str(tmp_path), "--out", str(tmp_path / "out"), "--format", "c", "--int8"]) == 0
    assert re.search(f"NOT built or compared with Python: .*{cause}(.|\n)*add --check-on", capsys.readouterr().out)
    assert (tmp_path / "out/decoder.c").is_file()


@with_compiler
@pytest.mark.parametrize(("name", "right", "wrong", "message"), FAULTS)
def test_code_that_is_wrong_is_not_written(name, right, wrong, message, tmp_path, monkeypatch):
    def faulty(*arguments):
        texts, cost = source_of(*arguments)
        return {path: text.replace(right, wrong) for path, text in texts.items()}, cost

    monkeypatch.setattr(exporting, "source_of", faulty)
    with pytest.raises(MyofuseError, match=f"{message}.*nothing was written"):
        export_c(case(name)[0], tmp_path)
    assert not list(tmp_path.iterdir())


def test_8_bits_leave_the_users_decoder_as_it_is(tmp_path):
    decoder = case("motion")[0]
    before = decoder.network.head.weight.clone()
    (rounded_decoder, small), (_, large) = written(decoder, tmp_path, int8=True), written(decoder, tmp_path)
    assert torch.equal(decoder.network.head.weight, before)
    assert 0 < (rounded_decoder.network.head.weight - before).abs().max() <= before.abs().max() / 254 * 1.001
    assert small.flash_bytes < 0.5 * large.flash_bytes


def test_8_bits_are_refused_for_features_of_unlike_size(tmp_path):
    with pytest.raises(MyofuseError, match="scaling 'none' cannot be exported as C with 8-bit weights"):
        export_c(decoder_for("td_lda", "model.inputs.emg.scaling=none"), tmp_path, int8=True)


@with_compiler
def test_a_decoder_that_knows_no_amplitudes_exports_beside_another_whatever_is_in_cc(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "missing-cc")
    for name in ("gesture", "motion"):
        (decoder := case(name)[0].changed()).note(emg_amplitudes={})
        assert export_c(decoder, tmp_path, name=name).agreement.agreeing == 1
    assert sorted(each.parent.name for each in tmp_path.glob("*/rows.csv")) == ["gesture_test", "motion_test"]
    with pytest.raises(MyofuseError, match=r"gesture\.c: is a file"):
        export_c(decoder, tmp_path / "gesture.c")


@pytest.mark.parametrize(
    ("arguments", "block"),
    [
        ("etd_svm", "network 'svm'"),
        ("etd_lda", "feature 'skewness'"),
        ("logcov_lda", "feature set 'log_covariance'"),
        ("td_lda +model.network.pca.emg=3", "network 'lda with pca'"),
        ("motion", "input 'bmode'"),
    ],
)
def test_what_it_lacks_is_refused_by_name(arguments, block, tmp_path):
    with pytest.raises(MyofuseError, match=f"The {block} cannot be exported as C"):
        export_c(decoder_for(*arguments.split()), tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--format c --follow", "Following stays in Python"),
        ("--int8", "Add --format c"),
        ("--vote 3", "Add --format onnx-whole or c"),
        ("--format c --name a-b", "cannot be a name in C"),
        ("--format c --name Math", "would hide a header"),
        ("--format c --check-on missing.csv", "missing.csv"),
    ],
)
def test_options_that_do_not_fit_are_refused(arguments, message, tmp_path, capsys):
    assert main(["export", "myo_control", "--out", str(tmp_path / "out"), *arguments.split()]) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    arrays(np.float32, st.tuples(st.integers(1, 20), st.integers(1, 9)), elements=st.integers(-50, 50)), st.booleans()
)
def test_panels_hold_the_matrix(matrix, int8):
    weight = rounded(torch.from_numpy(matrix)) if int8 else torch.from_numpy(matrix)
    layer, rebuilt = Layer.of(weight, None, int8), np.zeros((len(matrix) + PANEL, matrix.shape[1]))
    columns = iter(layer.weights.reshape(-1, PANEL))
    for panel, (first, stop) in enumerate(layer.spans.reshape(-1, 2)):
        for column in range(first, stop):
            rebuilt[panel * PANEL : (panel + 1) * PANEL, column] = next(columns)
    np.testing.assert_allclose(rebuilt[: len(matrix)] * (layer.scales[:, None] if int8 else 1), weight, rtol=1e-6)


def test_carried_errors_of_rounding_do_not_add_up():
    weight = torch.tensor([[127.0, *[0.4] * 100, 0.0]])
    assert rounded(weight).sum() == 127
    assert rounded(weight, carrying=True).sum() == 167
    assert rounded(weight, carrying=True)[0, [0, -1]].tolist() == [127, 0]


@settings(derandomize=True)
@given(st.floats(width=32, allow_nan=False, allow_infinity=False))
def test_a_literal_is_a_float_in_c_and_gives_the_number_back(number):
    text = literal(np.float32(number))
    assert re.fullmatch(r"-?\d+(\.\d+|(\.\d+)?e[-+]\d+)f", text)
    assert np.float32(text[:-1]) == np.float32(number)
