"""Trained solvers on disk: our own versioned files, and the authors' published weights."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deviopt.errors import InputError
from deviopt.files import PathLike, atomic_write, reading
from deviopt.solvers.base import solver_kinds
from deviopt.solvers.learned.base import LearnedSolver
from deviopt.solvers.learned.deviation_forward_backward import DeviationForwardBackward
from deviopt.solvers.learned.deviation_gradient import DeviationGradient

FORMAT, VERSION = "deviopt solver", 1
SHIPPED = Path(__file__).parents[2] / "weights"


def shipped_solvers() -> list[str]:
    """The names that `load_solver` knows without a file."""
    return sorted(path.stem for path in SHIPPED.glob("*.pt"))


def save_solver(solver: LearnedSolver[Any], path: PathLike, *, overwrite: bool = False) -> None:
    """Store a solver's class name, settings, weights and `trained_for` in one file."""
    contents = {
        "format": FORMAT,
        "version": VERSION,
        "solver": type(solver).__name__,
        "settings": _plain(solver.settings),
        "trained_for": _plain(solver.trained_for),
        "weights": {name: value.detach().cpu() for name, value in solver.state_dict().items()},
    }
    save_tensors(contents, path, overwrite=overwrite)


def load_solver(source: PathLike, **settings: Any) -> LearnedSolver[Any]:
    """Load a shipped solver by name, a trained file, or one of the authors' `.npz` files.

    `settings` replace the stored ones, and supply what a file cannot hold, such as your own
    `network=` or `proposer=`. No code from the file runs: import your own solver class first.
    """
    path = SHIPPED / f"{source}.pt" if source in shipped_solvers() else Path(source)
    if not path.is_file():
        raise InputError(
            f"{source} is neither a file nor a shipped solver ({', '.join(shipped_solvers())})."
        )
    read = _read_published if path.suffix == ".npz" else _read_ours
    kind, stored, weights, trained_for = read(path, settings)
    try:
        with torch.random.fork_rng(devices=[]):  # the initial weights are about to be replaced
            solver = kind(**{**stored, **settings})
        solver.load_state_dict(weights)
    except (TypeError, RuntimeError) as error:
        raise InputError(
            f"{path} does not fit {kind.__name__}: {' '.join(str(error).split())[:200]}. "
            "If it was trained with your own network, pass a new one of those to load_solver."
        ) from error
    solver.trained_for = trained_for
    return solver.eval()


def save_tensors(contents: dict[str, Any], path: PathLike, *, overwrite: bool = True) -> None:
    """`torch.save`, atomically."""
    buffer = io.BytesIO()  # torch reports a full disk as an obscure RuntimeError
    torch.save(contents, buffer)
    with atomic_write(path, overwrite=overwrite) as draft:
        draft.write_bytes(buffer.getvalue())


def load_tensors(path: Path, kind: str, version: int) -> dict[str, Any]:
    """Read a file of tensors and plain values, and check its format and version."""
    with reading(path, f"a {kind} file"):
        try:
            contents = torch.load(path, map_location="cpu", weights_only=True)
        except Exception as error:  # torch's own message advises running the file's code
            raise ValueError("it is not a file of tensors and plain values") from error
    if not isinstance(contents, dict) or contents.get("format") != kind:
        raise InputError(f"{path} is not a {kind} file.")
    if contents.get("version") != version:
        raise InputError(
            f"{path} has format version {contents.get('version')}, but this deviopt reads "
            f"version {version}. Upgrade deviopt."
        )
    return contents


_Stored = tuple[type[LearnedSolver[Any]], dict[str, Any], dict[str, Tensor], dict[str, Any]]


def _read_ours(path: Path, _: dict[str, Any]) -> _Stored:
    contents = load_tensors(path, FORMAT, VERSION)
    with reading(path, f"a {FORMAT} file"):
        for kind in solver_kinds():
            if kind.__name__ == contents["solver"] and issubclass(kind, LearnedSolver):
                return kind, contents["settings"], contents["weights"], contents["trained_for"]
    raise InputError(
        f"{path} holds a {contents['solver']}, a class that has not been imported. Import its "
        "module first; on the command line, add imports=[your_module]."
    )


def _read_published(path: Path, given: dict[str, Any]) -> _Stored:
    with reading(path, "the authors' weights"), np.load(path, allow_pickle=False) as arrays:
        is_smooth = "body/conv2d_3/kernel" not in arrays
        weights = {}
        for layer in range(3 if is_smooth else 6):
            network = "network" if is_smooth else f"networks.{layer // 3}"
            suffix = f"_{layer}" if layer else ""
            convolution, norm = f"body/conv2d{suffix}", f"body/InstanceNorm{suffix}"
            for name, values in {
                "convolutions.{}.weight": arrays[f"{convolution}/kernel"].transpose(3, 2, 0, 1),
                "convolutions.{}.bias": arrays[f"{convolution}/bias"],
                "norms.{}.weight": arrays[f"{norm}/gamma"],
                "norms.{}.bias": arrays[f"{norm}/beta"],
            }.items():
                weights[f"{network}.{name.format(layer % 3)}"] = torch.tensor(values)

    # The files do not hold alpha; only their names do.
    settings: dict[str, Any] = {"rescale": False, "bounded": not path.stem.endswith("_div")}
    if named := re.search(r"_(0\.\d+)$", path.stem):
        settings["alpha"] = float(named[1])
    elif "alpha" not in given and given.get("bounded", settings["bounded"]):
        raise InputError(f"{path} does not say which alpha it was trained with. Pass alpha=.")
    kind = DeviationGradient if is_smooth else DeviationForwardBackward
    return kind, settings, weights, {"horizon": 20}


def _plain(value: Any) -> Any:
    """Turn NumPy's numbers into Python's, which `weights_only` can load."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, str | int | float | Tensor | None):
        raise InputError(f"A solver's settings must be plain values, but one is {value!r}.")
    return value
