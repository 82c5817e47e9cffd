"""The 2-D projector beside its peers."""

import peers
import torch
from store import Rows, Store
from timing import (
    geometries,
    in_turns,
    ratio,
    spread,
    threads,
)

import deviopt as dv

REPEATS = 5
EVEN, RANDOM, FAN = geometries()
PEERS = {
    f"{EVEN}: ASTRA `linear`": peers.astra_pair,
    f"{RANDOM}: ASTRA `linear`": peers.astra_pair,
    f"{FAN}: ASTRA `line_fanflat`": peers.astra_pair,
    f"{EVEN}: scikit-image": peers.scikit_image_pair,
    f"{RANDOM}: scikit-image": peers.scikit_image_pair,
}


def projector_peers(store: Store) -> Rows:
    def measure(key: str) -> dict[str, list[float]]:
        geometry = geometries()[key.partition(":")[0]]
        A, x = dv.RayTransform(geometry), torch.rand(geometry.image_shape)

        def ours(count: int) -> None:
            with threads(count):
                A.adjoint(A(x))

        works = {"theirs": PEERS[key](geometry), "1": lambda: ours(1), "2": lambda: ours(2)}
        return in_turns(works, REPEATS)

    yield "scan", "peer", "theirs, one thread", "ours, one thread", "theirs over ours", "ours, two"
    for key, times in store("projector-peers", PEERS, measure).items():
        theirs, one, two = times.values()
        yield *key.split(": "), spread(theirs), spread(one), ratio(theirs, one), spread(two)


TABLES = (projector_peers,)
