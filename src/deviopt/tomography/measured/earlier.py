"""Go on with work that a release began which had no `accuracy`, and other default solvers."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from deviopt.solvers import MLEM, MOCCA, OSLALM, PDHG, SPDHG, SVRG, Solver, shipped_solvers
from deviopt.tomography.measured.choice import Choice
from deviopt.tomography.measured.staging import identity_in, staging_folder

_DEFAULTS: dict[str, Solver[Any]] = {
    type(solver).__name__: solver
    for solver in (PDHG(diagonal=True), SPDHG(diagonal=True), SVRG(), MLEM(), MOCCA(), OSLALM())
}


def as_begun(choice: Choice, output: Path) -> Choice | None:
    """If such work waits beside the output, the choice with its method in place of the defaults."""
    if not isinstance(identity := identity_in(output), dict):
        return None
    method = identity.get("method", {})
    if (
        "accuracy" in method
        or "tolerance" not in method
        or choice.accuracy
        or choice.solver == "fbp"
    ):
        return None
    name = method["solver"]
    stored = {key: method[key] for key in ("problem", "iterations", "tolerance")}
    stored["solver"] = name if name in shipped_solvers() else _DEFAULTS.get(name)
    if unsaid := {key: value for key, value in stored.items() if getattr(choice, key) is None}:
        warnings.warn(
            f"{staging_folder(output)} was begun by an earlier release, and goes on with its "
            f"{' and '.join(unsaid)}. To start afresh, set overwrite=true.",
            stacklevel=3,
        )
    return replace(choice, **unsaid)
