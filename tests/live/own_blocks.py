"""What a user might write: a recurrent network, and a rule that waits for a gesture to last."""

import math

import torch
from torch import nn

import myofuse


@myofuse.NETWORKS.register("leaky_mean")
class LeakyMean(myofuse.Network):
    def __init__(self, problem, *, kept=0.5):
        super().__init__()
        self.kept, self.layer = kept, nn.Linear(math.prod(problem.shapes["emg"]), len(problem.outputs))

    def encode(self, inputs):
        return self.layer(inputs["emg"].flatten(2))

    def step(self, codes, state):
        means = [torch.zeros_like(codes[:, 0]) if state is None else state]
        for code in codes.unbind(1):
            means.append(code.lerp(means[-1], self.kept))
        return torch.stack(means[1:], 1), means[-1]


@myofuse.DECISION_RULES.register("lasting")
class Lasting(myofuse.DecisionRule):
    def __init__(self, problem, *, frames=3):
        self.frames, self.gesture, self.count = frames, None, 0

    def __call__(self, values, gesture):
        self.gesture, self.count = gesture, self.count + 1 if gesture == self.gesture else 1
        return values, gesture if self.count > self.frames else "rejected"
