"""Whether `motion` stays where a finger is held, after it was fitted on one repeated sine. SIMULATED.

python -m benchmarks.holding [KEY=VALUE ...]

In the training data, three times, each finger and then all four go from 10 to 80
degrees and back in 3 s. Each finger is then held at 80 and at 45 degrees. Any arguments change the recipe.
"""

import logging
import sys
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import yaml

import myofuse
from myofuse import Recording, Stream
from myofuse.datasets.simulator.hand import FINGERS, MUSCLE_LAG_S, body_of
from myofuse.datasets.simulator.wearer import STEP_S, Intent, Wearer

LOW_DEG, HIGH_DEG, CYCLE_S, LEAD_S = 10, 80, 3.0, 0.7
PEOPLE, HELD_S = ("1", "2", "3"), (1, 2, 4, 8)


def performed(wearer: Wearer, fingers: list[str], bend: Callable[[float], float], seconds: float) -> Recording:
    """`bend` goes from 0 to 1, by the time since the movement began."""
    wearer.intend(Intent(), 0)
    for _ in range(round(1 / STEP_S)):
        wearer.step()
    began_s, times, steps = wearer.time_s, np.arange(0, LEAD_S + seconds, STEP_S), []
    for time_s in times:
        wearer.intend(Intent(bends=dict.fromkeys(fingers, bend(time_s + MUSCLE_LAG_S - LEAD_S))), 0)
        steps.append(wearer.step())
    streams = {}
    for name in ("emg", "bmode"):
        pieces = [each[name] for each in steps if name in each]
        streams[name] = replace(pieces[0], samples=np.concatenate([each.samples for each in pieces])).shifted(-began_s)
    bends = np.outer([bend(each - LEAD_S) for each in times], np.isin(FINGERS, fingers))
    return Recording(streams | {"targets": Stream(LOW_DEG + (HIGH_DEG - LOW_DEG) * bends, 1 / STEP_S, FINGERS, "deg")})


def sine(time_s: float) -> float:
    return (1 - np.cos(2 * np.pi * np.clip(time_s / CYCLE_S, 0, 1))) / 2


def main() -> None:
    logging.disable(logging.WARNING)
    changes = {key: yaml.safe_load(value) for key, _, value in (each.partition("=") for each in sys.argv[1:])}
    recipe, rows = myofuse.Recipe.named("motion").changed(changes), []
    for person in PEOPLE:
        wearer, movements = Wearer(body_of(person), seed=0), [[each] for each in FINGERS] + [list(FINGERS)]
        training = [performed(wearer, fingers, sine, CYCLE_S) for fingers in 3 * movements]
        holds = {
            (finger, bend): performed(wearer, [finger], lambda at, bend=bend: bend * sine(min(3 * at, 1.5)), 9)
            for finger in FINGERS
            for bend in (1.0, 0.5)
        }
        for sensors in (["emg", "bmode"], ["emg"]):
            decoder = myofuse.fit(training, replace(recipe, modalities=sensors), trainer={"enable_progress_bar": False})
            for (finger, bend), hold in holds.items():
                table = decoder.predict(hold)
                second = np.floor(table["time"] - LEAD_S + 0.25)
                angles = table[f"{finger}_predicted"].groupby(second).mean()[list(HELD_S)].add_suffix(" s")
                rows.append({"sensors": "+".join(sensors), "held at": LOW_DEG + (HIGH_DEG - LOW_DEG) * bend, **angles})
    table = pd.DataFrame(rows)
    table["largest error"] = table.filter(like=" s").sub(table["held at"], axis=0).abs().max(axis=1)
    print("Simulated. Degrees, as means over people and fingers, of the second that begins so long into the hold:")
    print(table.groupby(["sensors", "held at"]).mean().round(1).to_string())


if __name__ == "__main__":
    main()
