"""Markdown tables and the plot."""

from collections.abc import Sequence
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from .compare import Entry, Results, is_cairn
from .curve import ENOUGH, TARGETS, frontier, qps_at
from .dataset import K

NONE = "-"


def table(title: str, head: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [head, ["---"] + ["--:"] * (len(head) - 1), *rows]
    return f"{title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def rate(qps: float | None) -> str:
    return NONE if qps is None else f"{float(f'{qps:.3g}'):,.0f}"


def ratio(top: float | None, bottom: float | None) -> float | None:
    return top / bottom if top and bottom else None


def overall(values: Sequence[float | None]) -> float | None:
    """The geometric mean. One that left out the cases that were out of reach would flatter."""
    known = list(filter(None, values))
    return geometric_mean(known) if len(known) == len(values) else None


def times(value: float | None) -> str:
    return NONE if value is None else f"{value:.2f}\N{MULTIPLICATION SIGN}"


def speed(entries: dict[str, Entry], name: str, recall: float) -> float | None:
    if name == "the fastest peer":
        speeds = (speed(entries, peer, recall) for peer in entries if not is_cairn(peer))
        return max(filter(None, speeds), default=None)
    return qps_at(entries[name].points, recall) if name in entries else None


def contestants(results: Results) -> list[str]:
    return list(dict.fromkeys(name for entries in results.values() for name in entries))


def throughput(results: Results) -> str:
    rows = [
        [name, *(" / ".join(rate(speed(e, name, t)) for t in TARGETS) for e in results.values())]
        for name in contestants(results)
    ]
    title = f"Queries a second on one thread, k=10, at recall {' / '.join(map(str, TARGETS))}"
    return table(f"{title} ({NONE} is not reached or not run)", ["", *results], rows)


def speedups(results: Results) -> str:
    rows = []
    for ours in filter(is_cairn, contestants(results)):
        for peer in ("hnswlib", "the fastest peer"):
            for t in TARGETS:
                each = [ratio(speed(e, ours, t), speed(e, peer, t)) for e in results.values()]
                rows.append([f"{ours} over {peer} at {t}", *map(times, [*each, overall(each)])])
    return table("Ratios of throughput", ["", *results, "geometric mean"], rows)


def targets(results: Results) -> str:
    def got(entries: dict[str, Entry], ours: str, target: float) -> str:
        measured = entries[ours].facts.get("targets", ())
        point = next((p for p in measured if (p["k"], p["target"]) == (K, target)), None)
        if point is None:
            return NONE
        # Sweeps end there, so a peer that has a point beyond it need not be the fastest.
        swept = point["recall"] <= ENOUGH
        peer = speed(entries, "the fastest peer", point["recall"]) if swept else None
        lead = ratio(point["qps"], peer)
        return f"{point['recall']:.3f} at {rate(point['qps'])}, {times(lead)}"

    rows = [
        [f"{ours}, recall={t}", *(got(entries, ours, t) for entries in results.values())]
        for ours in filter(is_cairn, contestants(results))
        for t in TARGETS
    ]
    title = "By target: recall, queries a second, and over the fastest peer there"
    return table(title, ["", *results], rows)


def builds(results: Results) -> str:
    rows = []
    for name, entries in results.items():
        ours = next(entry.facts for who, entry in entries.items() if is_cairn(who))
        seconds = ours["build_seconds"]
        theirs = entries["hnswlib"].facts.get("build_seconds") if "hnswlib" in entries else None
        sizes = [ours["peak_rss_bytes"], ours["snapshot_bytes"], ours["walk_bytes"]]
        took = [f"{s:.1f} s" if s else NONE for s in (seconds, theirs)]
        shares = [times(ratio(size, ours["data_bytes"])) for size in sizes]
        rows.append([name, *took, times(ratio(theirs, seconds)), *shares])
    head = ["", "cairn", "hnswlib", "speed-up", "peak memory", "snapshot", "walked part"]
    return table("Build time, and Cairn's sizes over the float32 data", head, rows)


def summary(results: Results) -> str:
    with_cairn = any(map(is_cairn, contestants(results)))
    parts = [throughput, speedups, targets, builds] if with_cairn else [throughput]
    return "\n".join(part(results) for part in parts)


def line_style(name: str, names: list[str]) -> dict[str, Any]:
    return {
        "color": "black" if name == "cairn" else f"C{names.index(name)}",
        "linestyle": "-" if names.index(name) < 10 else "--",  # there are ten colours
        "linewidth": 2.4 if name == "cairn" else 1.2,
        "marker": "os^vD"[names.index(name) % 5],
        "markersize": 3,
        "zorder": 3 if is_cairn(name) else 2,
    }


def plot(results: Results, path: Path) -> None:
    from matplotlib.figure import Figure

    columns = min(2, len(results))
    rows = -(-len(results) // columns)
    figure = Figure(figsize=(4.6 * columns + 1.6, 3.4 * rows), layout="constrained")
    names, legend = contestants(results), {}
    for place, (title, entries) in enumerate(results.items(), 1):
        axes = figure.add_subplot(rows, columns, place, title=title, xscale="logit", yscale="log")
        for name, entry in entries.items():
            shown = [p for p in frontier(entry.points) if 0.8 < p["recall"] < 1]
            (legend[name],) = axes.plot(
                [p["recall"] for p in shown],
                [p["qps"] for p in shown],
                **line_style(name, names),
            )
        ticks = [0.85, 0.9, 0.95, 0.98, 0.99, 0.995]
        axes.set_xticks(ticks, map(str, ticks))
        axes.set_xticks([], minor=True)
        axes.set(xlim=(0.85, 0.997), xlabel="recall@10", ylabel="queries a second")
        axes.yaxis.set_major_formatter("{x:,.0f}")
        axes.tick_params(axis="y", which="minor", labelleft=False)
        axes.yaxis.get_major_locator().set_params(subs=(1, 2, 5))
        axes.grid(alpha=0.3)
    figure.legend(legend.values(), legend.keys(), loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=90)
