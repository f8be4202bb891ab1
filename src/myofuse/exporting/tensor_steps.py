"""A whole decoder as two functions of tensors: one for each sample, and one for each row.

A graph has no objects and no branches. So all state is one flat tensor, which is zero at the start, and a choice is a
`where`. The NumPy code that they repeat is in `features/filters.py` and `inference/`.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from myofuse.exporting.blueprint import NO_COMMAND, Averages, Blueprint, Mix, Rectify, Step
from myofuse.exporting.onnx import Tick
from myofuse.inference import rules
from myofuse.inference.strength import KNEE, TIMES_REST, StrengthMeter


class _Memory:
    """Hands out the pieces of a flat state in turn. Each must be kept again, in the same order."""

    def __init__(self, state: Tensor | None) -> None:
        self._state, self._taken, self._kept = state, 0, list[Tensor]()

    def recall(self, *shape: int) -> Tensor:
        first, self._taken = self._taken, self._taken + math.prod(shape)
        return _exact(np.zeros(shape)) if self._state is None else self._state[first : self._taken].reshape(shape)

    def keep(self, piece: Tensor) -> Tensor:
        self._kept.append(piece.double().reshape(-1))
        return piece

    @property
    def state(self) -> Tensor:
        return torch.cat(self._kept)


def _exact(numbers: Any) -> Tensor:
    """The exporter would round a plain Python number to single precision."""
    return torch.tensor(np.asarray(numbers, np.float64).tolist(), dtype=torch.float64)


class SampleStep(nn.Module):
    """(channels,) and the state -> the filtered sample, its `facts`, and the next state.

    The facts are whether a row is due, whether its window is sound, and how many of the window's samples have come.
    """

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__()
        self.blueprint = blueprint

    def forward(self, sample: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        blueprint, memory = self.blueprint, _Memory(state)
        length, pad = blueprint.frontend.length, blueprint.frontend.spec["pad"]
        is_sound = (sample.abs() < math.inf).all()
        unbroken, spoilt, seen, phase, padded = memory.recall(5).unbind()
        spoilt = torch.where(is_sound, (spoilt - 1).clamp(min=0), blueprint.spoilt)
        padded = torch.where(seen == 0, is_sound.double() * pad, padded)
        seen = (seen + 1).clamp(max=length)
        is_due = (phase == (0 if pad else length - 1) % blueprint.stride) & ((seen == length) | (padded > 0))
        phase = torch.where(phase == blueprint.stride - 1, 0, phase + 1)
        memory.keep(torch.stack([torch.where(is_sound, unbroken + 1, 0), spoilt, seen, phase, padded]))

        values = torch.where(is_sound, sample, 0).double()
        for step in blueprint.steps:
            values = _stepped(step, values, unbroken, memory)
        return values.float(), torch.stack([is_due.long(), (spoilt == 0).long(), seen.long()]), memory.state


def _stepped(step: Step, values: Tensor, unbroken: Tensor, memory: _Memory) -> Tensor:
    if isinstance(step, Mix):
        return values @ _exact(step.weights)
    if isinstance(step, Rectify):
        return values.abs()
    if isinstance(step, Averages):
        averages = torch.where(unbroken > 0, memory.recall(len(step.weights), step.width), 0)
        changes = values.float().double() - averages
        weights = torch.where(changes > 0, _exact(step.weights[:, :1]), _exact(step.weights[:, 1:]))
        weights = torch.where(unbroken < step.starting, 1 / (unbroken + 1), weights)
        return memory.keep(averages + changes * weights).flatten()
    # In the very order of `filter_sections`, since a count of zero crossings turns on the last bit.
    settled = _exact(step.unit_state)[..., None] * values
    delays = torch.where(unbroken > 0, memory.recall(len(step.sections), 2, step.width), settled)
    for section, (first, second) in zip(step.sections, delays, strict=True):
        b0, b1, b2, _, a1, a2 = map(_exact, section)
        given, values = values, b0 * values + first
        memory.keep(b1 * given - a1 * values + second)
        memory.keep(b2 * given - a2 * values)
    return values


class RowStep(nn.Module):
    """A (length, width) window, its facts and the state -> the parts of a row, as in `names`, and the next state."""

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__()
        self.blueprint, frontend = blueprint, blueprint.frontend
        self.tick = Tick(blueprint.decoder, (torch.zeros(1, *frontend.staged_shape, frontend.length),))
        self.names = ["valid", *(["command", "strength", "probabilities"] if blueprint.has_classes else ["targets"])]

    def forward(self, window: Tensor, facts: Tensor, state: Tensor | None) -> tuple[Tensor, ...]:
        blueprint, frontend, memory = self.blueprint, self.blueprint.frontend, _Memory(state)
        if frontend.spec["pad"]:
            window = window[torch.arange(frontend.length).maximum(frontend.length - facts[2])]
        has_past, inputs = memory.recall() > 0, [window.T.reshape(1, *frontend.staged_shape, frontend.length)]
        if (blank := self.tick.blank_history) is not None:
            inputs.append(torch.where(has_past, memory.recall(*blank.shape).float(), torch.nan))
        outputs, *history = self.tick(*inputs)
        is_valid = memory.keep((facts[1] > 0) & (outputs.abs() < math.inf).all())
        for each in history:
            memory.keep(torch.where(is_valid, each, 0))

        values = torch.where(is_valid, outputs[0], 0).double()
        command = values.argmax()
        for rule in blueprint.rules:
            values, command = _ruled(rule, values, command, has_past, memory, blueprint.rejected)
        row = [torch.where(is_valid, values.float(), torch.nan)]
        if blueprint.meter:
            samples = window.double() if blueprint.gives_levels else window.double() - window.double().mean(0)
            chosen = (torch.arange(len(values)) == command) & is_valid & (command != blueprint.rejected)
            strength = _strength(blueprint.meter, samples.square().mean(0), chosen, memory)
            row = [torch.where(is_valid, command, NO_COMMAND), torch.where(is_valid, strength.float(), torch.nan), *row]
        return is_valid, *row, memory.state


def _ruled(
    rule: rules.DecisionRule, values: Tensor, command: Tensor, has_past: Tensor, memory: _Memory, rejected: int
) -> tuple[Tensor, Tensor]:
    """The values and the command after one rule."""
    match rule:
        case rules.Reject():
            return values, torch.where(values.amax(0) < _exact(rule.least), rejected, command)
        case rules.Vote():
            earlier = torch.where(has_past, memory.recall(rule.frames).long(), NO_COMMAND)
            votes = memory.keep(torch.cat([command[None], earlier])[: rule.frames])
            counts = (votes[:, None] == votes).long().sum(1) * (votes != NO_COMMAND)
            return values, votes.gather(0, counts.argmax()[None])[0]  # the first of equals, which is the newest
        case rules.Latch():
            # For each gesture: whether it is held, and for how many rows it has been the sure one.
            held, sure_rows = torch.where(has_past, memory.recall(2, len(values)), 0)
            leads, is_best = values - values.amin(0), torch.arange(len(values)) == values.argmax()
            sure_rows = torch.where(is_best & (leads >= _exact(rule.enter)), sure_rows + 1, 0)
            begins = sure_rows > _exact(rule.dwells)
            held = torch.where(begins.any(), begins.double(), held * (leads >= _exact(rule.leave)))
            memory.keep(torch.stack([held, sure_rows]))
            return values, torch.where(held.amax(0) > 0, held.argmax(), rejected)
    shown = torch.where(has_past, memory.recall(len(values)), values)
    match rule:
        case rules.Smooth():
            mean = memory.keep(values + _exact(rule.kept) * (shown - values))
            return mean, mean.argmax()
        case rules.Deadband():
            widths = _exact(rule.widths)
            return memory.keep(shown.maximum(values - widths).minimum(values + widths)), command
    assert isinstance(rule, rules.RateLimit)
    steps = _exact(rule.steps)
    return memory.keep(values.maximum(shown - steps).minimum(shown + steps)), command


def _strength(meter: StrengthMeter, powers: Tensor, chosen: Tensor, memory: _Memory) -> Tensor:
    """`chosen` is true for the row's gesture, if it has one."""
    resting = _exact(meter.resting) > 0
    rest, moving = _exact(np.broadcast_to(meter.rest_powers, len(powers))), chosen & ~resting
    if meter.learns_rest:
        rest = memory.recall(len(powers))
        learnt = torch.where((rest > 0).any(), powers + _exact(meter.rest_kept) * (rest - powers), powers)
        memory.keep(torch.where((chosen & resting).any(), learnt, rest))
    good = np.arange(len(powers))[meter.good_channels].tolist()
    excess = (powers - rest)[good].clamp(min=0).mean().sqrt()
    median = rest.topk(len(rest) // 2 + 1).values[(len(rest) - 1) // 2 :].mean()
    peaks = memory.recall(len(chosen))
    risen = (_exact(meter.peak_kept) * peaks).maximum(excess).maximum(TIMES_REST * median.sqrt())
    levels = torch.where(_exact(meter.fitted) > 0, _exact(meter.strong), memory.keep(torch.where(moving, risen, peaks)))
    share = torch.where(moving & (excess > 0), excess / levels, 0).sum()
    return torch.where(share <= KNEE, share, 1 - (1 - KNEE) ** 2 / (share + 1 - 2 * KNEE))
