"""The examples run."""

import os
import sys
from pathlib import Path

import pytest

import cairn
from support import ROOT, SOURCE, collection, eventually, run

EXAMPLES = ROOT / "examples"


def test_bare_producer() -> None:
    flags = ("--dim", "2", "--partitions", "3")
    with collection(*flags, name="points"), cairn.Client("points") as client:
        assert run(sys.executable, EXAMPLES / "bare_producer.py") == "written\n" * 3
        eventually(lambda: client.status().rows == 3)
        assert client.search([1, 0], k=1, fields=["tag"]) == [cairn.Hit("2", 0, {"tag": "b"})]
        assert [row.partition for row in client.rows()] == [None] * 3


def test_semantic_search_on_a_real_model(tmp_path: Path) -> None:
    def best(*arguments: str) -> str:
        command = [sys.executable, EXAMPLES / "semantic_search.py", "--dir", tmp_path, *arguments]
        return run(*command, PYTHONPATH=str(SOURCE)).split()[1]

    # None of these shares a word with what it finds.
    assert best("espresso") == "grinder"
    assert best("flashlight") == "lamp"
    assert best("waterproof footwear", "--max-price=100") == "wellies"


# Counts words in place of Sentence Transformers, which would bring PyTorch into every test run.
WORD_COUNTER = """
import zlib, numpy
class SentenceTransformer:
    def __init__(self, name): pass
    def encode_query(self, text):
        return numpy.bincount([zlib.crc32(w) % 384 for w in text.encode().split()], minlength=384)
    def encode_document(self, texts):
        return numpy.array([self.encode_query(text) for text in texts])
"""


def test_semantic_search_on_a_named_model(tmp_path: Path) -> None:
    (tmp_path / "sentence_transformers.py").write_text(WORD_COUNTER)
    path = f"{tmp_path}{os.pathsep}{SOURCE}"
    command = [
        sys.executable,
        str(EXAMPLES / "semantic_search.py"),
        "--model=any",
        "leather hiking boots",
    ]
    with collection("--dim", "384", "--metric", "cosine", name="shop"):
        assert run(*command, PYTHONPATH=path).split()[1] == "boots"
        cheap = run(*command, "--max-price=100", "--department=clothing", PYTHONPATH=path)
        assert {line.split()[1] for line in cheap.splitlines()} == {"wellies", "socks", "hat"}
        with pytest.raises(AssertionError, match="run: cairn create x --dim 384 --metric cosine"):
            run(*command, "--collection=x", PYTHONPATH=path)
