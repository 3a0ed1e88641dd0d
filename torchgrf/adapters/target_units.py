"""The mean and the standard deviation of each output, as the first training batches show them."""

import torch
from torch import Tensor, nn

from torchgrf.base.sharding import gathered
from torchgrf.data.observations import Observations

_ENOUGH = 8  # Different values, from which an output has units of its own rather than those of all together.
_MOST_BATCHES = 500  # That are searched for them.


class TargetUnits(nn.Module):
    """Each output's `center` and `scale` `(p,)`. They are settled once, when it has shown enough values."""

    center: Tensor
    scale: Tensor
    settled: Tensor  # 0 or 1. No buffer is a boolean, which weight averaging would refuse.
    batches: Tensor

    def __init__(self, outputs: int) -> None:
        super().__init__()
        for name, value in (("center", 0.0), ("scale", 1.0), ("settled", 0.0)):
            self.register_buffer(name, torch.full((outputs,), value, dtype=torch.float64))
        self.register_buffer("batches", torch.zeros((), dtype=torch.float64))
        self._seen: dict[int, Tensor] = {}  # The different values so far of each output that is not settled

    def is_open(self) -> bool:
        """Say whether another batch could change anything."""
        return bool(self.batches < _MOST_BATCHES and not self.settled.all())

    @torch.no_grad()
    def learn(self, data: Observations) -> None:
        """Take in a batch. Ranks that share the work pool theirs, and so end alike."""
        parts = gathered((data.y[0].detach().cpu(), data.output.cpu()))
        values, output = (torch.cat(each) for each in zip(*parts, strict=True))
        values, output = values[~values.isnan()], output[~values.isnan()]
        if not len(values):
            return
        if not self.batches:
            self.center.fill_(values.mean().item())
            self.scale.fill_(values.std(correction=0).item() or values[0].abs().item() or 1.0)
        self.batches += 1
        for number in output[~self.settled.bool().cpu()[output]].unique().tolist():
            own = torch.cat([self._seen.pop(number, values[:0]), values[output == number]])
            if len(different := own.unique()) >= _ENOUGH or (len(different) > 1 and len(own) >= 3 * _ENOUGH):
                self.center[number], self.scale[number], self.settled[number] = own.mean().item(), own.std().item(), 1.0
            else:
                self._seen[number] = different

    def standardized(self, y: Tensor, output: Tensor | slice) -> Tensor:
        """Return `y` in standard units, given the `output` of each of its entries or columns."""
        return (y - self.center[output]) / self.scale[output]
