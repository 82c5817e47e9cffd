"""A small network for a few numbers."""

from torch import Tensor, nn

from deviopt.runtime.declarations import Declaring
from deviopt.runtime.devices import follow


class Perceptron(nn.Module, Declaring, can_replay=True):
    """Maps (..., inputs) to (..., outputs), and starts out returning zero.

    It follows its input to its device, and answers in its precision.
    """

    def __init__(self, inputs: int, outputs: int, width: int = 32) -> None:
        super().__init__()
        self.hidden = nn.Sequential(
            nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()
        )
        self.last = nn.Linear(width, outputs)
        for values in self.last.parameters():
            nn.init.zeros_(values)

    def forward(self, x: Tensor) -> Tensor:
        follow(self, x)
        output: Tensor = self.last(self.hidden(x.to(self.last.weight.dtype)))
        return output.to(x.dtype)
