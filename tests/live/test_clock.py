import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from myofuse import MyofuseError, Stream
from myofuse.live import clock
from myofuse.live.chunks import SideBySide, header_of, in_sequence


def placed(packets, rate_hz=1000, stamped=True):
    """Times, and the clock, for packets of (arrival, stamps)."""
    sample_clock, times = clock.SampleClock(rate_hz), []
    with pytest.MonkeyPatch.context() as patch:
        for arrival_s, stamps_s in packets:
            patch.setattr(clock, "now", lambda arrival_s=arrival_s: arrival_s)
            start_s, own = sample_clock.place(len(stamps_s), stamps_s if stamped else None)
            times.append(start_s + np.arange(len(stamps_s)) / rate_hz if own is None else own)
    return np.concatenate(times), sample_clock


def test_exact_stamps_are_kept():
    truth = 50 + np.arange(3000) / 1000
    np.testing.assert_allclose(placed((each[-1], each) for each in np.split(truth, 300))[0], truth, atol=1e-9, rtol=0)


@given(st.sampled_from([1, 5, 40]), st.floats(0.99, 1.01), st.booleans(), st.sampled_from([0, 1.7e9]))
def test_jitter_drift_and_another_origin_make_no_gap_and_stay_near_the_truth(packet, pace, stamped, origin_s):
    truth = 50 + pace * np.arange(4000) / 1000
    arrivals_s = np.maximum.accumulate(
        truth[packet - 1 :: packet] + np.random.default_rng(0).uniform(0, 0.03, 4000 // packet)
    )
    times, _ = placed(((each, np.full(packet, each + origin_s)) for each in arrivals_s), stamped=stamped)
    assert 0 < np.diff(times).min() <= np.diff(times).max() < 0.002
    assert np.abs(times - truth).max() < 0.05


def test_lost_samples_are_a_gap_in_their_place_but_a_delay_is_none():
    truth = 50 + np.delete(np.arange(2000), slice(1003, 1203)) / 1000
    np.testing.assert_allclose(placed((each[-1], each) for each in np.split(truth, 180))[0], truth, atol=1e-9, rtol=0)
    whole = 50 + np.arange(2000) / 1000
    held_up = [(each[-1], each) for each in np.split(whole, [500, 1400])]
    np.testing.assert_allclose(placed(held_up, stamped=False)[0], whole, atol=1e-9, rtol=0)


@pytest.mark.parametrize("true_hz", [500, 1000, 1300])
def test_the_true_rate_is_measured(true_hz):
    packets = ((each[-1], each) for each in np.split(np.arange(6000) / true_hz, 600))
    assert placed(packets, stamped=False)[1].measured_hz == pytest.approx(true_hz, rel=0.01)


@given(st.integers(1, 60), st.integers(1, 60))
def test_two_devices_are_joined_by_time_whatever_their_packets(first_packet, second_packet):
    times = np.arange(600) / 1000
    streams = [Stream(times, 1000, ["a"], "mV"), Stream(times + 0.0202, 1000, ["a"], "V", start_s=0.0202)]
    joint = SideBySide(["left", "right"], [*map(header_of, streams)])
    packets = [
        (member, stream.between(start_s, start_s + size / 1000))
        for member, (stream, size) in enumerate(zip(streams, (first_packet, second_packet), strict=True))
        for start_s in stream.times[::size]
    ]
    joined = [joint.add(*each) for each in sorted(packets, key=lambda each: each[1].times[-1])]
    whole = in_sequence([each for each in joined if each])
    assert (whole.channels, whole.unit, len(whole)) == (["a", "a_2"], "mV", 600)
    assert np.isnan(whole.samples[:15, 1]).all()
    np.testing.assert_allclose(whole.samples[20:, 1], 1000 * (whole.samples[20:, 0] + 0.0002))


def test_devices_at_other_rates_are_not_joined():
    with pytest.raises(MyofuseError, match=r"a \(200 Hz\) and b \(1000 Hz\)"):
        SideBySide(["a", "b"], [Stream(np.zeros((0, 2)), rate) for rate in (200, 1000)])
