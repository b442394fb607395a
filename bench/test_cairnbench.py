"""The arithmetic behind the figures, the runbook, and downloads. These need only NumPy."""

import json
import os
import tarfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from cairnbench import report, runbook
from cairnbench.compare import Entry
from cairnbench.curve import Point, efforts, fastest, qps_at, sweep
from cairnbench.dataset import BenchError, exact_neighbours, read_vecs, recall_of, write_vecs
from cairnbench.makers import from_download
from cairnbench.process import in_new_process


def curve(*pairs: tuple[float, float]) -> list[Point]:
    return [Point(variant="", effort=i, recall=r, qps=q) for i, (r, q) in enumerate(pairs)]


def test_throughput_at_a_recall() -> None:
    points = curve((0.9, 4000), (0.92, 500), (0.975, 1000))
    assert qps_at(points, 0.95) == pytest.approx(2000, rel=1e-3)
    assert qps_at(points, 0.975) == pytest.approx(1000)
    assert qps_at(points, 0.5) == 4000
    assert qps_at(points, 0.99) is None


def test_throughput_agrees_with_cairn_bench() -> None:
    table = Path(__file__).parents[1] / "internal/benchkit/testdata/qps_at.json"
    cases = json.loads(table.read_text())
    assert cases
    for case in cases:
        got = qps_at(curve(*case["points"]), case["recall"])
        want = None if case["qps"] is None else pytest.approx(case["qps"], rel=1e-6)
        assert got == want, case["name"]


def test_a_sweep_stops_when_effort_is_wasted() -> None:
    def measure(variant: str, effort: int) -> Point:
        recall = min(1 - 1 / effort, 0.9 if variant == "lossy" else 1)
        return Point(variant=variant, effort=effort, recall=recall, qps=1e6 / effort)

    ladder = list(efforts(10, 10**6, step=2))
    last = {p["variant"]: p["effort"] for p in sweep(measure, ["lossy", "full"], ladder, 1)}
    assert last == {"lossy": 80, "full": 320}
    assert sweep(measure, ["full"], ladder, min_qps=30_000)[-1]["effort"] == 40


def test_a_setting_keeps_its_best_timing() -> None:
    kept = fastest(curve((0.9, 50), (0.99, 30)) + curve((0.9, 40), (0.99, 35)))
    assert {p["effort"]: p["qps"] for p in kept} == {0: 50, 1: 35}


def test_a_process_that_dies_is_named() -> None:
    assert in_new_process("peer", os.getpid) != os.getpid()
    with pytest.raises(BenchError, match=r"peer: .* terminated"):
        in_new_process("peer", partial(os._exit, 1))


def test_recall_counts_each_true_id_once() -> None:
    truth = np.array([[1, 2], [3, 4]])
    assert recall_of(np.array([[2, 1], [3, 3]]), truth) == 0.75
    assert recall_of([[1], [], [2, 9], [4, 3]], truth) == 0.5


def test_ratios() -> None:
    def entries(**speeds: float) -> dict[str, Entry]:
        return {name: Entry({}, curve((0.96, qps))) for name, qps in speeds.items()}

    results = {
        "a": entries(cairn=200, hnswlib=100, other=50),
        "b": entries(cairn=800, hnswlib=100, other=1600),
    }
    text = report.speedups(results).replace("\N{MULTIPLICATION SIGN}", "")
    assert "hnswlib at 0.95 | 2.00 | 8.00 | 4.00 |" in text
    assert "fastest peer at 0.95 | 2.00 | 0.50 | 1.00 |" in text
    assert "hnswlib at 0.99 | - | - | - |" in text


def test_a_runbook_agrees_with_a_map_of_its_writes() -> None:
    rng = np.random.default_rng(0)
    base, queries = rng.normal(size=(4000, 4)), rng.normal(size=(200, 4))
    book = runbook.make(base, queries, runbook.ROUNDS, 20)
    stored: dict[int, int] = {}
    for number, step in enumerate(book.steps):
        for gone in step.deletes:
            del stored[gone]
        assert stored.keys().isdisjoint(step.inserts)
        assert len(step.replaces) == (round(len(stored) / 100) if number else 0)
        assert all(name in stored for name in step.replaces)
        assert set(stored.values()).isdisjoint(step.rows)
        stored |= zip([*step.inserts, *step.replaces], step.rows, strict=True)
        assert sorted(stored) == sorted(step.live_ids)

        ids, vectors = np.array(list(stored)), base[list(stored.values())]
        nearest = [np.linalg.norm(vectors - q, axis=1).argsort()[:10] for q in queries[step.asked]]
        assert np.array_equal(book.truth(step, "l2"), ids[nearest])
    assert set(book.steps[0].live_rows).isdisjoint(stored.values())
    assert set(book.steps[0].asked).isdisjoint(book.steps[-1].asked)

    shorter = runbook.make(base, queries, 3, 20)
    assert np.array_equal(shorter.steps[3].rows, book.steps[3].rows)
    with pytest.raises(BenchError, match="queries"):
        runbook.make(base, queries, 1, 1000)


def test_a_download_becomes_a_set(tmp_path: Path) -> None:
    base = np.arange(200.0)[:, None] * np.ones(3)
    truth = exact_neighbours(base, base[:2] + 0.1, "l2")
    assert truth[:, :3].tolist() == [[0, 1, 2], [1, 2, 0]]
    parts = {"base.fvecs": base, "query.fvecs": base[:2] + 0.5, "groundtruth.ivecs": truth}
    with tarfile.open(tmp_path / "sift.tar.gz", "w:gz") as archive:
        for name, rows in parts.items():
            write_vecs(tmp_path / name, rows)
            archive.add(tmp_path / name, f"sift/sift_{name}")

    made = from_download(tmp_path, tmp_path / "sift.tar.gz")
    assert (made.name, (made / "metric").read_text()) == ("sift1m", "l2\n")
    for name, rows in parts.items():
        assert np.array_equal(read_vecs(made / name.replace("ground", "")), rows)

    (made / "base.fvecs").write_bytes((made / "base.fvecs").read_bytes()[:-4])
    with pytest.raises(BenchError, match="cut short"):
        read_vecs(made / "base.fvecs")
