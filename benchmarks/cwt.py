"""The CWT beside PyWavelets and ptwt: python -m benchmarks.cwt [--wavelet NAME]"""

import argparse

from benchmarks.timing import best_seconds

SHAPE = (128, 6, 264)
SCALES = 64


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--wavelet", default="gaus1")
    wavelet = parser.parse_args().wavelet

    import numpy as np
    import ptwt
    import pywt
    import torch

    from myofuse.features.cwt import CWT, FULL_NAMES

    torch.set_num_threads(1)
    wavelet, scales = FULL_NAMES.get(wavelet, wavelet), np.arange(1, SCALES + 1)
    windows = np.random.default_rng(0).standard_normal(SHAPE).astype(np.float32)
    tensor, transform = torch.from_numpy(windows), CWT(wavelet, scales, SHAPE[-1])

    # PyWavelets samples its wavelet in the input's precision, so only float64 gives a reference.
    reference = np.moveaxis(pywt.cwt(windows.astype(np.float64), scales, wavelet, method="fft")[0], 0, -2)
    reference = np.abs(reference) if np.iscomplexobj(reference) else reference
    error = np.abs(transform(tensor).numpy() - reference).max() / np.abs(reference).max()
    if error > 1e-5:
        raise SystemExit(f"The maps differ from PyWavelets' by {error:.1e} of the peak.")

    ours_s = best_seconds(lambda: transform(tensor))
    print(
        f"{wavelet}, {' x '.join(map(str, SHAPE))} float32, {SCALES} scales, one thread; error {error:.1e} of the peak"
    )
    print(f"{'myofuse':24}{ours_s * 1e3:8.1f} ms")
    peers = {
        "pywt.cwt": lambda: pywt.cwt(windows, scales, wavelet),
        "pywt.cwt, method='fft'": lambda: pywt.cwt(windows, scales, wavelet, method="fft"),
        "ptwt.cwt": lambda: ptwt.cwt(tensor.flatten(0, 1), scales, wavelet),
    }
    for name, peer in peers.items():
        peer_s = best_seconds(peer, repeats=3)
        print(f"{name:24}{peer_s * 1e3:8.1f} ms {peer_s / ours_s:6.1f} times as long")


if __name__ == "__main__":
    main()
