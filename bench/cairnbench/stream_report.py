"""The streaming comparison's tables and plot."""

from collections.abc import Sequence
from pathlib import Path
from statistics import geometric_mean, mean

from .compare import is_cairn
from .curve import qps_at
from .report import NONE, line_style, rate, ratio, table, times
from .streaming import BEFORE_BUILD, TARGET, Results, Round

UNTUNED = f"Cairn at its default target, hnswlib at the ef that gave {TARGET} in round 0"


def speeds(rounds: list[Round], name: str) -> list[float | None]:
    return [qps_at(r["points"].get(name, []), TARGET) for r in rounds]


def recalls(rounds: list[Round], name: str) -> list[float | None]:
    return [r["untuned"][name]["recall"] if name in r["untuned"] else None for r in rounds]


def cpu_seconds(rounds: list[Round], name: str) -> float:
    return float(sum(r["upkeep"][name]["cpu_seconds"] for r in rounds if name in r["upkeep"]))


def overall(values: Sequence[float | None]) -> float | None:
    """A mean that left out the rounds in which the target was out of reach would flatter."""
    known = list(filter(None, values))
    return geometric_mean(known) if len(known) == len(values) else None


def seconds(value: float) -> str:
    return f"{value:.2f} s" if value else NONE


def share(recall: float | None) -> str:
    return NONE if recall is None else f"{recall:.3f}"


def totals(title: str, rounds: list[Round]) -> str:
    rows, later = [], rounds[1:]
    for name in rounds[-1]["points"]:
        qps, recall = speeds(later, name), [r["untuned"][name]["recall"] for r in later]
        upkeep = [seconds(cpu_seconds(part, name)) for part in (rounds, later)]
        untuned = map(share, (mean(recall), min(recall)))
        rows.append([name, rate(overall(qps)), rate(qps[-1]), *untuned, *upkeep])
    head = ["", f"queries a second at {TARGET}", "in the last round", "mean recall", "least recall"]
    head += ["upkeep CPU with the load", "without the load"]
    return table(f"{title}: rounds 1 to {len(later)}. Recall is of {UNTUNED}", head, rows)


def ratios(title: str, rounds: list[Round]) -> str:
    rows, later = [], rounds[1:]
    for peer in (name for name in rounds[0]["upkeep"] if not is_cairn(name)):
        for ours in ("cairn", BEFORE_BUILD):
            each = list(map(ratio, speeds(later, ours), speeds(later, peer)))
            least = min(filter(None, each), default=None)
            cpu = [ratio(cpu_seconds(r, ours), cpu_seconds(r, peer)) for r in (rounds, later)]
            rows.append([f"{ours} over {peer}", *map(times, [overall(each), least, *cpu])])
    head = ["", f"throughput at {TARGET}", "in its worst round"]
    return table(f"{title}: ratios", [*head, "upkeep CPU with the load", "without the load"], rows)


def searches(title: str, rounds: list[Round]) -> str:
    names = list(rounds[-1]["points"])
    columns = [zip(speeds(rounds, name), recalls(rounds, name), strict=True) for name in names]
    rows = [
        [str(number), *(f"{rate(qps)} / {share(recall)}" for qps, recall in cells)]
        for number, cells in enumerate(zip(*columns, strict=True))
    ]
    title += f": queries a second on one thread, k=10, at recall {TARGET} / recall of {UNTUNED}"
    return table(title, ["round", *names], rows)


def writes(title: str, rounds: list[Round]) -> str:
    rows = []
    for number, r in enumerate(rounds):
        counts = [f"{count:,}" for count in r["counts"].values()]
        cpu = [seconds(upkeep["cpu_seconds"]) for upkeep in r["upkeep"].values()]
        ours = r["upkeep"]["cairn"]
        rows.append([str(number), *counts, *cpu, ours["file"], f"{ours['file_bytes'] / 1e6:.1f}"])
    head = ["round", *rounds[0]["counts"], *rounds[0]["upkeep"], "Cairn's file", "MB"]
    return table(f"{title}: writes, and the CPU time of upkeep", head, rows)


def summary(results: Results) -> str:
    texts = []
    for name, rounds in results.items():
        parts = [totals, ratios, searches, writes] if len(rounds) > 1 else [searches, writes]
        texts += [part(f"Streaming {name}", rounds) for part in parts]
    return "\n".join(texts)


def plot(results: Results, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11.4, 3.4 * len(results)), layout="constrained")
    grid, legend = figure.subplots(len(results), 2, squeeze=False), {}
    for (left, right), (title, rounds) in zip(grid, results.items(), strict=True):
        names = list(rounds[-1]["points"])
        for name in names:
            style = line_style(name, names) | {"linestyle": "--" if name == BEFORE_BUILD else "-"}
            left.plot(recalls(rounds, name), **style)
            (legend[name],) = right.plot(speeds(rounds, name), **style)
        left.axhline(TARGET, color="grey", linewidth=0.8)
        left.set(title=f"{title}: default target, or round 0's ef", ylabel="recall@10")
        right.set(title=f"{title}: at recall {TARGET}", ylabel="queries a second", ylim=(0, None))
        right.yaxis.set_major_formatter("{x:,.0f}")
        for axes in (left, right):
            axes.set_xlabel("round")
            axes.xaxis.get_major_locator().set_params(integer=True)
            axes.grid(alpha=0.3)
    figure.legend(legend.values(), legend.keys(), loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=90)
