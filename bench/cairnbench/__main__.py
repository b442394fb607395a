"""The command line behind bench/run."""

import argparse
import json
import os
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

from . import report, runbook, stream_report, streaming
from .compare import Comparison, Entry, Results, is_cairn
from .dataset import BenchError, Dataset, read_vecs, write_set
from .makers import MAKERS
from .peers import PEERS
from .process import BENCH, note

CACHE = Path(os.environ.get("CAIRN_BENCH_CACHE", ".")).resolve()
ALL_SETS = "sift,gist,glove,fashion,text,text-words,text-768,chunks"
STREAMED_SET = "sift"
STREAMED_ROWS = 500_000
TURNS = 2


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="bench/run",
        description="Measure Cairn beside other libraries. See bench/README.md.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    tasks = ["all", "compare", "streaming", "report"]
    add("task", nargs="?", default="all", choices=tasks, help="all is compare, then streaming")
    sets = f"{ALL_SETS}; with streaming, {STREAMED_SET}"
    add("--sets", help=f"names in --data, or folders. If not given: {sets}")
    add("--peers", default=",".join(PEERS), help="some of the peers, or ''")
    add("--ours", default="cairn", help="cairn, cairn-avx2 (or another kernel tier), or ''")
    add("--queries", type=int, default=1000, help="queries in a pass")
    rounds = f"turns for each contestant ({TURNS}); with streaming, rounds ({runbook.ROUNDS})"
    add("--rounds", type=int, help=rounds)
    add("--also-no-reuse", action="store_true", help="also stream hnswlib without reusing slots")
    add("--rows", type=int, help=f"use only each set's first ROWS (streaming: {STREAMED_ROWS})")
    add("--threads", type=int, default=os.cpu_count(), help="threads that build a peer's index")
    add("--cairn", type=Path, default=BENCH.parent / "bin" / "cairn", help="the program")
    add("--data", type=Path, default=CACHE.parent / "cairn-data", help="folder of the sets")
    add("--out", type=Path, default=CACHE / "results", help="folder for JSON, tables and the plot")
    args = parser.parse_args()
    streams = args.task == "streaming"
    args.sets = (args.sets or (STREAMED_SET if streams else ALL_SETS)).split(",")
    if args.rounds is None:
        args.rounds = runbook.ROUNDS if streams else TURNS
    if streams and args.rounds > runbook.ROUNDS:
        parser.error(f"streaming has at most {runbook.ROUNDS} rounds")
    args.peers = list(filter(None, args.peers.split(",")))
    args.ours = list(filter(None, args.ours.split(",")))
    if unknown := [p for p in args.peers if p not in PEERS]:
        parser.error(f"unknown peer {unknown[0]}: use {', '.join(PEERS)}")
    if not all(map(is_cairn, args.ours)):
        parser.error("--ours takes cairn, or cairn- and a kernel tier")
    if min(args.queries, args.rounds, args.threads) < 1:
        parser.error("--queries, --rounds and --threads must be at least 1")
    return args


def find_set(name: str, args: argparse.Namespace) -> Dataset:
    data = Dataset((Path(name) if os.sep in name else args.data / name).resolve())
    if not data.whole and name in MAKERS:
        note(f"making {data.folder}")
        subprocess.run([BENCH / "make-dataset", args.data, name], stdout=sys.stderr, check=False)
    if not data.whole:
        raise BenchError(f"{data.folder} is not a benchmark set: see bench/README.md")
    return data


def find_part(name: str, args: argparse.Namespace) -> Dataset:
    data = find_set(name, args)
    base = read_vecs(data.folder / "base.fvecs")
    if not args.rows or args.rows >= len(base):
        return data
    part = Dataset(CACHE / "parts" / data.fingerprint() / f"{data.name}-{args.rows}")
    if not part.whole:
        queries = read_vecs(data.folder / "query.fvecs")[:1000]
        write_set(part.folder, base[: args.rows], queries, data.metric)
    return part


def publish(results: Results, out: Path) -> str:
    saved = {s: {n: asdict(e) for n, e in entries.items()} for s, entries in results.items()}
    (out / "compare.json").write_text(json.dumps(saved, indent=1))
    text = report.summary(results)
    (out / "compare.md").write_text(text)
    report.plot(results, out / "compare.png")
    return text


def publish_streams(results: streaming.Results, out: Path) -> str:
    (out / "streaming.json").write_text(json.dumps(results, indent=1))
    text = stream_report.summary(results)
    (out / "streaming.md").write_text(text)
    return text


def redraw(out: Path) -> str:
    texts = []
    if (out / "compare.json").exists():
        results: Results = {}
        for name, saved in json.loads((out / "compare.json").read_text()).items():
            results[name] = {who: Entry(**entry) for who, entry in saved.items()}
        texts.append(publish(results, out))
    if (out / "streaming.json").exists():
        texts.append(publish_streams(json.loads((out / "streaming.json").read_text()), out))
    if not texts:
        raise BenchError(f"{out} has no saved points")
    return "\n".join(texts)


def stream(args: argparse.Namespace, sets: list[str], rounds: int) -> str:
    peers = list(streaming.REUSES_SLOTS) if args.also_no_reuse else ["hnswlib"]
    results: streaming.Results = {}
    text = ""
    for data in [find_set(name, args) for name in sets]:
        base = data.base(args.rows or STREAMED_ROWS)
        book = runbook.make(base, data.queries(), rounds, args.queries)
        for measured in streaming.play(data, book, peers, args.threads):
            results.setdefault(data.name, []).append(measured)
            text = publish_streams(results, args.out)
    return text


def compare(args: argparse.Namespace) -> str:
    results: Results = {}
    comparison = Comparison(CACHE / "indexes", args.cairn, args.threads, args.queries, args.rounds)
    text = ""
    for data in [find_part(name, args) for name in args.sets]:
        peers = [peer for peer in args.peers if PEERS[peer].suits(data)]
        results[data.name] = comparison.run(data, args.ours, peers)
        # Saved after every set, so that a failure costs only the set that it happens in.
        text = publish(results, args.out)
    return text


def run(args: argparse.Namespace) -> str:
    if args.task == "report":
        return redraw(args.out)
    if args.task == "streaming":
        return stream(args, args.sets, args.rounds)
    text = compare(args)
    both_run = "cairn" in args.ours and "hnswlib" in args.peers
    if args.task == "all" and STREAMED_SET in args.sets and both_run:
        text += "\n" + stream(args, [STREAMED_SET], runbook.ROUNDS)
    return text


def main() -> None:
    args = parse()
    try:
        args.out.mkdir(parents=True, exist_ok=True)
        print(run(args), end="")
    except (BenchError, OSError) as error:
        sys.exit(f"bench/run: {error}")
    note(f"Saved in {args.out}")


if __name__ == "__main__":
    main()
