"""guarded-ct against its twin and the classical solvers, to within 1 HU of the minimiser."""

import statistics

from contest import OURS, RIVAL, TWIN, Contest, contest_rows, entrant, summary_rows, trial_rows
from optima import hounsfield
from store import Rows, Store
from weighted_scans import VARIANTS, indices_of, simulated, variant

import deviopt as dv
from deviopt.tomography.ct.scanner import usual_prior

MOST = 400  # iterations
TWIN_CHANGES = {
    "prior_share": (0.15, 0.6),
    "ladder": (2, 4),
    "anisotropy": (0.1, 0.3),
    "smoothing": (0.05, 0.13),
    "diagonal": (0.001, 0.016),
    "memory": (10, 40),
    "period": (2, 10),
}
# The helpful ones of those, all at once.
CHANGED_TWIN = entrant("GuardedQuasiNewton", prior_share=0.6, diagonal=0.001, memory=40, period=10)
ROLES_AT_256 = {
    OURS: [entrant("guarded-ct")],
    TWIN: [entrant("GuardedQuasiNewton"), CHANGED_TWIN],
    RIVAL: [
        entrant("LBFGSB", scaling=1),
        *(entrant("OSLALM", subsets=count) for count in (6, 4, 8, 3, 10, 12, 2)),
        *(entrant("OSMomentum", subsets=count) for count in (2, 4, 6)),
    ],
}
# These converge slowly or bear many subsets, so their rivals need a longer run or a wider field.
STIFF_SCANS, MOST_IF_STIFF = ("a 120° arc", "ten times the weight", "metal"), 1500
MORE_SUBSETS = [
    *(entrant("OSMomentum", subsets=count) for count in (8, 10, 12, 16)),
    *(entrant("OSLALM", subsets=count) for count in (16, 20)),
]


def clinical(store: Store) -> Contest:
    changes = ({key: value} for key, values in TWIN_CHANGES.items() for value in values)
    scalings = {"scaling": 1}, {"scaling": 0.8}, {"scaling": 0}, {"scaling": 1, "memory": 20}
    roles = {
        OURS: [entrant("guarded-ct")],
        TWIN: [entrant("GuardedQuasiNewton")],
        "twin, tuned again": [CHANGED_TWIN, *(entrant("GuardedQuasiNewton", **c) for c in changes)],
        "classical, subsets": [
            *(entrant("OSLALM", subsets=count) for count in (12, 9, 15, 18)),
            *(entrant("OSMomentum", subsets=count) for count in (12, 18)),
        ],
        "classical, convergent": [
            *(entrant("LBFGSB", **settings) for settings in scalings),
            *(entrant("SPDHG", subsets=12, diagonal=True, gamma=g) for g in (3e-5, 1e-4, 1e-3)),
        ],
    }
    return Contest(
        "weighted-race",
        "512²",
        lambda split, index: variant("as usual", store.data, split, 512, index).case(),
        roles,
        MOST,
    )


def other(store: Store, name: str) -> Contest:
    is_stiff = name in STIFF_SCANS
    rivals = MORE_SUBSETS * is_stiff + ROLES_AT_256[RIVAL]
    return Contest(
        "weighted-variants",
        name,
        lambda split, index: variant(name, store.data, split, 256, index).case(),
        ROLES_AT_256 | {RIVAL: rivals},
        MOST_IF_STIFF if is_stiff else MOST,
        **indices_of(name),
    )


def weighted_race(store: Store) -> Rows:
    return contest_rows(store, clinical(store))


def weighted_race_tuning(store: Store) -> Rows:
    return trial_rows(store, [clinical(store)])


def weighted_variants(store: Store) -> Rows:
    return summary_rows(store, "scan", (other(store, name) for name in VARIANTS))


def weighted_variants_tuning(store: Store) -> Rows:
    return trial_rows(store, (other(store, name) for name in VARIANTS))


def weighted_prior(store: Store) -> Rows:
    def measure(strength: float) -> tuple[float, float]:
        scanner, folder, errors = dv.WeightedScanner(512), store.data / "ct/val", []
        prior = usual_prior("huber_tv", scanner, strength)
        for index in Contest.validation:
            problem = simulated(scanner, prior, folder, index).problem()
            x = dv.solve(problem, dv.load_solver("guarded-ct"), MOST, tolerance=1e-4).x
            truth = scanner.truth(scanner.image_of(dv.open_images(folder)[index]))
            errors.append(hounsfield(x, truth))
        return prior.weight, statistics.mean(errors)

    weights, errors = zip(
        *store("weighted-prior", (0.25, 0.5, 1, 2, 4), measure).values(), strict=True
    )
    yield "the prior's weight", *(f"{weight:.1f}" for weight in weights)
    yield "RMS error against the truth, HU", *(f"{error:.1f}" for error in errors)


TABLES = (
    weighted_race,
    weighted_race_tuning,
    weighted_variants,
    weighted_variants_tuning,
    weighted_prior,
)
