"""The callback that decides what a transfer may change."""

from collections.abc import Callable, Iterable

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import nn
from torch.optim import Optimizer

from myofuse.core.errors import MyofuseError, name_choices
from myofuse.models.base import Parts

# Whether a strategy trains a tensor or module that belongs to these of a network's `Parts`.
STRATEGIES: dict[str, Callable[[list[str]], bool]] = {
    "upsampling": lambda parts: "input_stage" in parts,
    "freeze_downsampling": lambda parts: "body" not in parts,
    "head": lambda parts: "head" in parts,
    "all": lambda parts: True,
    "normalisation": lambda parts: False,
}


class Freeze(Callback):
    """Trains one part of a model and keeps the rest bit-identical, buffers included.

    It goes by the `Parts` that the network declares. Any other LightningModule can declare `parts` too, or name its
    submodules `upsampling` or `adapter`, `downsampling`, and `head`.

    Args:
        strategy: "upsampling" trains the input stage alone, "freeze_downsampling" all but the body, "head" the head,
            and "all" everything. "normalisation" changes only the running statistics of normalisation layers.
        also_train: The names of more submodules to train, such as a new head.

    Example:
        >>> myofuse.Freeze("upsampling").trainable_count(myofuse.Decoder.load("ninapro_db1"))
        4080
        >>> trainer = lightning.Trainer(callbacks=[myofuse.Freeze("upsampling")])
    """

    def __init__(self, strategy: str = "upsampling", also_train: Iterable[str] = ()) -> None:
        if strategy not in STRATEGIES:
            raise MyofuseError(f"There is no transfer strategy '{strategy}'. {name_choices(strategy, STRATEGIES)}")
        self.strategy, self.also_train = strategy, {also_train} if isinstance(also_train, str) else set(also_train)
        self._parts = Parts()
        self._needed_gradients: list[tuple[nn.Parameter, bool]] = []
        self._frozen: list[nn.Parameter] = []
        self._frozen_statistics: list[nn.Module] = []

    def trains(self, path: str) -> bool:
        """Of the model that it last met."""
        return STRATEGIES[self.strategy](self._parts.of(path)) or any(
            f".{each}." in f".{path}." for each in self.also_train
        )

    def trainable_count(self, model: nn.Module) -> int:
        declared = (getattr(module, "parts", None) for module in model.modules())
        self._parts = next((each for each in declared if isinstance(each, Parts)), Parts())
        return sum(parameter.numel() for path, parameter in model.named_parameters() if self.trains(path))

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        # This hook runs before DDP wraps the model and before the optimiser is made, on a resume too.
        if stage != "fit":
            return
        any_trains = self.trainable_count(pl_module) > 0
        if not any_trains and self.strategy != "normalisation":
            raise MyofuseError(
                f"The strategy '{self.strategy}' finds nothing to train: the network has no such stage. "
                "Choose another, such as 'head' or 'all'."
            )
        self._frozen = [parameter for path, parameter in pl_module.named_parameters() if not self.trains(path)]
        self._needed_gradients = [(each, each.requires_grad) for each in pl_module.parameters()]
        for path, parameter in pl_module.named_parameters():
            # Backward and DDP both refuse a model that needs no gradient at all.
            parameter.requires_grad_(self.trains(path) or not any_trains)
        self._frozen_statistics = [
            module
            for path, module in pl_module.named_modules()
            if self.strategy != "normalisation" and not self.trains(path) and _keeps_statistics(module)
        ]

    def teardown(self, *_: object, **__: object) -> None:
        """The next Trainer finds the model as this one did."""
        while self._needed_gradients:
            parameter, needed = self._needed_gradients.pop()
            parameter.requires_grad_(needed)

    on_exception = teardown

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: object) -> None:
        # At every batch, because any call of train() undoes it.
        for module in self._frozen_statistics:
            module.training = False

    def on_before_optimizer_step(self, trainer: Trainer, pl_module: LightningModule, optimizer: Optimizer) -> None:
        # Optimisers skip a parameter without a gradient, weight decay and momentum included.
        for parameter in self._frozen:
            parameter.grad = None


def _keeps_statistics(module: nn.Module) -> bool:
    """A layer with buffers of its own. Containers stay in training mode, and so does their dropout."""
    return next(module.buffers(recurse=False), None) is not None and next(module.children(), None) is None
