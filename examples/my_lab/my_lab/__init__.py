"""A network with memory, a loss and a decision rule of one's own. docs/extending.md shows them in use."""

import math

from torch import nn
from torch.nn import functional

import myofuse


@myofuse.NETWORKS.register("my_gru")
class MyGRU(myofuse.Network):
    def __init__(self, problem: myofuse.Problem, *, width: int = 32) -> None:
        super().__init__()
        self.adapter = nn.Linear(math.prod(problem.shapes["emg"]), width)
        self.gru = nn.GRU(width, width, batch_first=True)
        self.head = nn.Linear(width, len(problem.outputs))

    def encode(self, inputs):  # each frame alone: (batch, time, *features) -> (batch, time, width)
        return self.adapter(inputs["emg"].flatten(2)).tanh()

    def step(self, codes, state):  # state is None at the start and after a gap
        remembered, state = self.gru(codes, state)
        return self.head(codes + remembered), state


@myofuse.OBJECTIVES.register("focal")
class Focal(myofuse.Objective):
    """Cross-entropy that cares less for the frames that are right already."""

    def __init__(self, problem: myofuse.Problem, *, gamma: float = 2.0) -> None:
        super().__init__()
        self.gamma = gamma

    def forward(self, network, batch):
        logits = network(batch.inputs)[batch.mask]
        losses = functional.cross_entropy(logits, batch.targets[batch.mask], reduction="none")
        return ((1 - (-losses).exp()) ** self.gamma * losses).mean()


@myofuse.DECISION_RULES.register("dwell")
class Dwell(myofuse.DecisionRule):
    """Changes the command only once another gesture has lasted for `time_s`."""

    def __init__(self, problem: myofuse.Problem, *, time_s: float = 0.1) -> None:
        self.needed = max(1, round(time_s / problem.step_s))
        self.command, self.candidate, self.rows = "rejected", None, 0

    def __call__(self, values, gesture):
        self.rows = self.rows + 1 if gesture == self.candidate else 1
        self.candidate = gesture
        if self.rows >= self.needed:
            self.command = gesture
        return values, self.command
