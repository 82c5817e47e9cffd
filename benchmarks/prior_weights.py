"""The prior's weight that gives the least error on validation scans."""

import statistics

from contest import Contest
from optima import hounsfield
from store import Rows, Store
from weighted_scans import cone, simulated, volume

import deviopt as dv
from deviopt.tomography.ct.scanner import usual_prior


def weighted_prior(store: Store) -> Rows:
    def measure(strength: float) -> tuple[float, float]:
        scanner, folder, errors = dv.WeightedScanner(512), store.data / "ct/val", []
        prior = usual_prior("huber_tv", scanner, strength)
        for index in Contest.validation:
            problem = simulated(scanner, prior, folder, index).problem()
            x = dv.solve(problem, "guarded-ct", 400, tolerance=1e-4).x
            truth = scanner.truth(scanner.image_of(dv.open_images(folder)[index]))
            errors.append(hounsfield(x, truth))
        return prior.weight, statistics.mean(errors)

    weights, errors = zip(
        *store("weighted-prior", (0.25, 0.5, 1, 2, 4), measure).values(), strict=True
    )
    yield "the prior's weight", *(f"{weight:.1f}" for weight in weights)
    yield "RMS error against the truth, HU", *(f"{error:.1f}" for error in errors)


def cone_weight(store: Store) -> Rows:
    def error(strength: float, index: int) -> float:
        problem = cone(store.data, "val", index, 64, strength).problem()
        truth = dv.ConeScanner(64).truth(volume(store.data, "val", index))
        return hounsfield(dv.solve(problem, "guarded-ct", 20).x, truth)

    errors = store("cone-weight", (1, 2, 4, 8, 16), lambda s: [error(s, i) for i in range(3)])
    yield "strength", "the patient, HU", "phantom 1, HU", "phantom 2, HU"
    for strength, values in errors.items():
        yield strength, *(f"{value:.1f}" for value in values)


TABLES = weighted_prior, cone_weight
