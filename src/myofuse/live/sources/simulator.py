"""A simulated wearer, for trying everything without hardware."""

from collections.abc import Iterator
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
_RIGS = {"armband": armband, "gestures": gestures, "hand": hand, "amode": amode}


class SimulatorSource(PacedSource):
    """`simulator[:RIG]`. Without a rig it has the sensors that the decoder needs, or else an armband."""

    kind = "simulator"
    simulated = True

    def __init__(
        self, address: str = "", settings: SourceSettings | None = None, *, subject: str = "1", speed: Speed = 1.0
    ) -> None:
        super().__init__(address, settings, speed=speed)
        if address and address not in _RIGS:
            raise MyofuseError(f"{self.name}: there is no such rig. {name_choices(address, _RIGS)}")
        self._subject = subject
        self._simulate(_RIGS[address or "armband"].body_of(subject))

    def expect(self, decoder: "Decoder") -> None:
        if self.address:
            return
        inputs = decoder.frontends
        emg = inputs.get("emg")
        if "bmode" in inputs:
            body = hand.body_of(self._subject, inputs["bmode"].shape[0])
        elif "amode" in inputs:
            body = amode.body_of(self._subject, inputs["amode"].shape[0])
        else:
            sensors = emg and (emg.shape[0], emg.rate_hz)
            alike = (each for each in _RIGS.values() if (len(each.ELECTRODES_DEG), each.EMG_RATE_HZ) == sensors)
            body = replace(next(alike, armband).body_of(self._subject), tissue=None, beams=())
        if emg:
            body = replace(body, emg_rate_hz=emg.rate_hz)
            if (count := emg.shape[0]) != len(body.electrodes_deg):
                ring_deg = np.linspace(0, 360, count, endpoint=False).tolist()
                body = replace(body, electrodes_deg=ring_deg, layout="ring" if count > 2 else None)
        self._simulate(body)

    def blocks(self) -> Iterator[tuple[float, Chunks]]:
        began_s = self.wearer.time_s
        while True:
            chunks = self.wearer.step()
            yield self.wearer.time_s - began_s, {name: each.shifted(-began_s) for name, each in chunks.items()}

    def _simulate(self, body: Body) -> None:
        self.wearer = Wearer(replace(body, emg_rate_hz=self.settings.rate or body.emg_rate_hz))
