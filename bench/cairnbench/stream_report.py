"""The streaming comparison's tables."""

from .curve import qps_at
from .report import overall, rate, ratio, table, times
from .streaming import BEFORE_BUILD, TARGET, Results, Round


def speeds(rounds: list[Round], name: str) -> list[float | None]:
    return [qps_at(r["points"].get(name, []), TARGET) for r in rounds]


def totals(title: str, rounds: list[Round]) -> str:
    """Speeds leave out the first load, and upkeep counts it."""
    upkeep = {name: sum(r["upkeep"][name] for r in rounds) for name in rounds[0]["upkeep"]}
    rows = []
    for name, seconds in upkeep.items():
        theirs = speeds(rounds[1:], name)
        row = [name, rate(overall(theirs)), f"{seconds:.1f} s"]
        for ours in ("cairn", BEFORE_BUILD):
            leads = list(map(ratio, speeds(rounds[1:], ours), theirs))
            row += [times(overall(leads)), times(min(filter(None, leads), default=None))]
        rows.append(row)
    head = ["", "queries a second", "CPU for upkeep", "Cairn's speed over it", "at worst"]
    return table(f"{title}: all rounds", [*head, "before the build", "at worst"], rows)


def by_round(title: str, rounds: list[Round]) -> str:
    names, rows = list(rounds[-1]["points"]), []
    for number, r in enumerate(rounds):
        qps = [rate(speeds([r], name)[0]) for name in names]
        rows.append([str(number), f"{r['live_rows']:,}", *qps, f"{r['default_recall']:.3f}"])
    head = ["round", "live rows", *names, "Cairn's recall by default"]
    return table(f"{title}: queries a second on one thread, k=10, at recall {TARGET}", head, rows)


def summary(results: Results) -> str:
    texts = []
    for name, rounds in results.items():
        parts = [totals, by_round] if len(rounds) > 1 else [by_round]
        texts += [part(f"Streaming {name}", rounds) for part in parts]
    return "\n".join(texts)
