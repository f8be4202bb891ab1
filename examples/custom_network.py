"""Train a network of your own on time-domain features, and adapt its head to another simulated person."""

import math

from torch import nn

import myofuse


@myofuse.NETWORKS.register("perceptron")
class Perceptron(myofuse.Network):
    parts = myofuse.Parts(body=("hidden",), head=("output",))

    def __init__(self, problem: myofuse.Problem, *, width: int = 32) -> None:
        super().__init__()
        self.hidden = nn.Sequential(nn.Linear(math.prod(problem.shapes["emg"]), width), nn.GELU())
        self.output = nn.Linear(width, len(problem.outputs))

    def encode(self, inputs):  # {modality: (batch, time, *features)} -> (batch, time, outputs)
        return self.output(self.hidden(inputs["emg"].flatten(2)))


def split_of(subject: int) -> list[list[myofuse.Recording]]:
    recordings = myofuse.load_dataset("simulated_gestures", subjects=[subject], duration_s=1.5)
    return [[each for each in recordings if each.split == side] for side in ("train", "test")]


emg = myofuse.InputSettings([{"name": "butterworth", "low_hz": 20}], window_s=0.2, features={"name": "time_domain"})
model = myofuse.ModelSettings("classification", 0.05, {"emg": emg}, network={"name": "perceptron", "width": 64})
recipe = myofuse.Recipe("perceptron", model, myofuse.FitSettings(learning_rate=0.01))

train, test = split_of(1)
decoder = myofuse.fit(train, recipe, trainer={"max_epochs": 10})
print(f"simulated person 1: accuracy {myofuse.evaluate(decoder, test)['accuracy']:.3f}")

calibration, test = split_of(2)
adapted = myofuse.adapt(decoder, calibration, "head", trainer={"max_epochs": 5})
print(f"simulated person 2: accuracy {myofuse.evaluate(adapted, test)['accuracy']:.3f}")
