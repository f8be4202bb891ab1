"""A simulated wearer, for trying everything without hardware."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from myofuse.core.errors import MyofuseError, name_choices
from myofuse.datasets.simulator import amode, armband, gestures, hand
from myofuse.datasets.simulator.body import Body
from myofuse.datasets.simulator.wearer import Wearer
from myofuse.live.sources.base import Chunks, SourceSettings
from myofuse.live.sources.paced import PacedSource, Speed

if TYPE_CHECKING:
    from myofuse.inference.decoder import Decoder

# The sensors and the people of the dataset `simulated_<name>`.
_RIGS: dict[str, Callable[[str], Body]] = {
    "armband": armband.body_of,
    "gestures": gestures.body_of,
    "hand": hand.body_of,
    "amode": amode.body_of,
}


class SimulatorSource(PacedSource):
    """`simulator[:RIG]`. Without a rig it wears what the decoder needs, or else an armband. `wearer` takes orders."""

    kind = "simulator"
    simulated = True

    def __init__(
        self, address: str = "", settings: SourceSettings | None = None, *, subject: str = "1", speed: Speed = 1.0
    ) -> None:
        super().__init__(address, settings, speed=speed)
        if address and address not in _RIGS:
            raise MyofuseError(f"{self.name}: there is no such rig. {name_choices(address, _RIGS)}")
        self._subject = subject
        self._wear(_RIGS[address or "armband"](subject))

    def expect(self, decoder: "Decoder") -> None:
        if self.address:
            return
        inputs, fitted_on = decoder.frontends, str(decoder.provenance.get("data")).removeprefix("simulated_")
        if "bmode" in inputs:
            body = hand.body_of(self._subject, inputs["bmode"].shape[0])
        elif "amode" in inputs:
            body = amode.body_of(self._subject, inputs["amode"].shape[0])
        else:
            body = replace(_RIGS.get(fitted_on, armband.body_of)(self._subject), tissue=None, beams=())
        if emg := inputs.get("emg"):
            body = replace(body, emg_rate_hz=emg.rate_hz)
            if (count := emg.shape[0]) != len(body.electrodes_deg):
                ring_deg = np.linspace(0, 360, count, endpoint=False).tolist()
                body = replace(body, electrodes_deg=ring_deg, layout="ring" if count > 2 else None)
        self._wear(body)

    def blocks(self) -> Iterator[tuple[float, Chunks]]:
        began_s = self.wearer.time_s
        while True:
            chunks = self.wearer.step()
            yield self.wearer.time_s - began_s, {name: each.shifted(-began_s) for name, each in chunks.items()}

    def _wear(self, body: Body) -> None:
        self.wearer = Wearer(replace(body, emg_rate_hz=self.settings.rate or body.emg_rate_hz))
