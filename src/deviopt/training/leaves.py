"""Notice parameters that ask for a gradient and are not trained."""

import warnings

from torch import Tensor, nn

from deviopt.runtime.learnable import graph_leaves, held_tensors


class LeafWatch:
    """Compares the leaves of the first few losses with the model's own parameters."""

    def __init__(self, steps: int) -> None:
        self.left, self._has_warned = steps, False
        self._reached: set[str] = set()

    def note(self, loss: Tensor, model: nn.Module) -> None:
        if self.left <= 0:
            return
        self.left -= 1
        names: dict[Tensor, str] = {parameter: name for name, parameter in model.named_parameters()}
        leaves, held = set(graph_leaves(loss)), set(held_tensors(model))
        self._reached |= {names[leaf] for leaf in leaves if leaf in names}
        # Other leaves are the solvers' own, for gradients by autograd.
        strays = [t for t in leaves - names.keys() if isinstance(t, nn.Parameter) or t in held]
        if strays and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"A tensor of shape {tuple(strays[0].shape)} asks for a gradient, but is not "
                f"trained, since it is no parameter of the {type(model).__name__}. Make it an "
                "nn.Parameter of one of its modules, and keep modules in an nn.ModuleList. If it "
                "belongs to the problem, detach it.",
                stacklevel=1,
            )
        idle = [names[p] for p in _needed_parameters(model) if names[p] not in self._reached]
        if idle and self.left == 0 and self._reached:  # if none is reached, another warning says so
            warnings.warn(
                f"The loss does not depend on {', '.join(idle[:4])}, which will not be trained. "
                "Use each in the proposal, or set its requires_grad to False.",
                stacklevel=1,
            )


def _needed_parameters(model: nn.Module) -> list[nn.Parameter]:
    """A module names as its `spare_weights` those that serve only some problems or settings."""
    parts = model.named_modules()
    spare = tuple(
        f"{at}.{n}".lstrip(".") for at, m in parts for n in getattr(m, "spare_weights", ())
    )
    return [p for n, p in model.named_parameters() if p.requires_grad and not n.startswith(spare)]
