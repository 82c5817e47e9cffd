"""What `deviopt demo` adds to its training: the paper's solvers, on the paper's problems."""

from typing import Any

from omegaconf import DictConfig

from deviopt.cli import build
from deviopt.evaluation.driver import evaluate
from deviopt.evaluation.reference import ReferenceRun
from deviopt.evaluation.results import Results
from deviopt.solvers import FISTA, ISTA, GradientDescent, Nesterov
from deviopt.tomography.ct.paper_scanner import Scanner
from deviopt.tomography.ct.problems import huber_tv_problem, wavelet_problem
from deviopt.tomography.simulation.scans import ScanFamily, Simulation

_SIZE = 128  # that their weights were trained at
_RACES: dict[str, Any] = {
    "The paper's smooth problem": (
        huber_tv_problem,
        "deviation-huber-tv-128",
        {"gradient descent (GD)": GradientDescent(), "Nesterov": Nesterov()},
    ),
    "The paper's wavelet problem": (
        wavelet_problem,
        "deviation-wavelet-128",
        {"ISTA": ISTA(), "FISTA": FISTA()},
    ),
}


def papers_races(config: DictConfig) -> list[Results]:
    size = config.scan.size if build.overrides_of("scan.size=") else _SIZE
    splits = build.instantiate(config.data)
    return [
        evaluate(
            {"the paper's solver": weights, **rivals},
            ScanFamily(Simulation(Scanner(size), pose), splits),
            config.evaluation.iterations,
            problems=1,
            # The bundled test slice is a crop with no air, unlike any in the paper.
            split="val" if splits.val else "test",
            rivals=False,
            reference=ReferenceRun(1000),
            device=build.device(config.device),
            progress=config.progress,
            title=title,
        )
        for title, (pose, weights, rivals) in _RACES.items()
    ]
