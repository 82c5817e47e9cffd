"""What a race came to, in plain words."""

from textwrap import fill

from deviopt.evaluation.export import as_text
from deviopt.evaluation.results import Results, unlabelled
from deviopt.evaluation.summary import Cost, cost_to, figure, relative_gaps
from deviopt.evaluation.tables import Cell, Table, common_gap, least_gap

_LEVEL = 1.15  # a ratio of seconds that says nothing
_KINDS = {"trained": "learned", "untrained": "learned, but untrained", "classical": "classical"}


def verdict(results: Results, group: str, target_gap: float) -> str:
    """One sentence: who was quickest, and how the best trained solver compares."""
    solvers, roles = results.grouped()[group], results.roles.get(group, {})
    gap = common_gap(solvers, target_gap)
    costs = {label: cost_to(gap, runs) for label, runs in solvers.items()}
    ranked = sorted(costs, key=lambda k: (not costs[k].is_whole, costs[k].seconds.mean()))
    goal = f"within {percent(gap)} of the objective's least value"
    if not costs[ranked[0]].is_whole:
        return f"No solver came {goal} on every problem, so give them more iterations."

    def first(*wanted: str | None) -> str | None:
        """The quickest with that label or role."""
        names = ((k, unlabelled(k)[0]) for k in ranked)
        return next((k for k, name in names if name in wanted or roles.get(name) in wanted), None)

    ours = first("trained") or ranked[0]
    own, winner = costs[ours], ranked[0]
    if not own.is_whole:
        seconds = figure(costs[winner].seconds.mean())
        return f"“{ours}” did not always come {goal}, which “{winner}” did in {seconds} s."
    others = {"the next quickest, “{}”": next(iter(ranked[1:]), None)}
    if first("trained"):
        twin = results.twins.get(group, {}).get(unlabelled(ours)[0])
        others = {
            "the same solver untrained": twin and first(twin),
            "the best classical solver here, “{}”": first("classical"),
        }
    said = [f"{_pace(own, costs[k])} {who.format(k)}" for who, k in others.items() if k]
    which = f", which is {' and '.join(said)}" * bool(said)
    return f"“{ours}” came {goal} in {figure(own.seconds.mean())} s{which}."


def plain_tables(results: Results, target_gap: float) -> str:
    """For someone who has read nothing."""
    parts = [
        "Each solver improves an image step by step, to lower a score called the objective. The "
        "tables\nsay how far above its least possible value that still is. Smaller is better. "
        "FBP is a quick first image."
    ]
    for group, solvers in (results := results.relabelled()).grouped().items():
        gap, least = common_gap(solvers, target_gap), least_gap(solvers)
        curves = {label: relative_gaps(runs).mean(0) for label, runs in solvers.items()}
        last = max(map(len, curves.values())) - 1
        steps, rows = sorted({min(10, last), last}), []
        for label, runs in solvers.items():
            cost, role = cost_to(gap, runs), results.roles[group][unlabelled(label)[0]]
            left = (percent(curves[label][: n + 1][-1], least) for n in steps)
            seconds = f"{cost.seconds.mean():.2f}" if cost.is_whole else "not reached"
            rows.append([*map(Cell, (label, _KINDS[role], *left, seconds))])
        headings = ["solver", "kind", *(f"after {n} steps" for n in steps)]
        table = Table(group, "", [*headings, f"seconds to {percent(gap)}"], rows)
        early = min(curves, key=lambda label: curves[label][: steps[0] + 1][-1])
        said = f"After {steps[0]} steps “{early}” leads. {verdict(results, group, target_gap)}"
        parts.append(f"{as_text(table)}\n{fill(f'What training gains: {said}', 100)}")
    return "\n\n".join(parts)


def percent(gap: float, least: float = 0.0) -> str:
    if gap < least:
        return f"under {percent(least)}"
    return f"{float(f'{100 * gap:.2g}'):.12f}".rstrip("0").removesuffix(".") + "%"


def _pace(ours: Cost, theirs: Cost) -> str:
    ratio = float(theirs.seconds.mean() / max(ours.seconds.mean(), 1e-9))
    if not theirs.is_whole:
        return (
            f"over {ratio:.1f} times as fast as" if ratio > _LEVEL else "closer than was reached by"
        )
    if 1 / _LEVEL <= ratio <= _LEVEL:
        return "about as fast as"
    return f"{ratio:.1f} times as fast as" if ratio > 1 else f"{1 / ratio:.1f} times as slow as"
