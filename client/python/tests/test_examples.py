"""The package installs, and the manual and the examples run, outside the checkout."""

import os
import re
import shutil
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

import cairn
from support import ROOT, SOURCE, collection, eventually, run

EXAMPLES = ROOT / "examples"


def from_wheel(folder: Path) -> str:
    wheel = ["wheel", "--no-deps", "--no-build-isolation", "-w"]
    run(sys.executable, "-m", "pip", *wheel, folder, SOURCE.parent)
    return str(next(folder.glob("cairn_search-*.whl")))


def from_git(folder: Path) -> str:
    # A repository of its own, so that this tests the files as they are and not the last commit.
    shutil.copytree(SOURCE.parent, folder / "client" / "python")
    run("git", "init", cwd=folder)
    run("git", "add", ".", cwd=folder)
    author = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
    run("git", *author, "-c", "commit.gpgsign=false", "commit", "-m", "Test", cwd=folder)
    return f"git+{folder.as_uri()}#subdirectory=client/python"


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_manual_runs_once_installed(source: str, tmp_path: Path) -> None:
    venv.create(tmp_path / "venv")
    python = tmp_path / "venv" / "bin" / "python"
    (site,) = (tmp_path / "venv").glob("lib/*/site-packages")
    # Borrows pip and the dependencies, which pip still checks, in place of downloading them.
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    wanted = {"wheel": from_wheel, "git": from_git}[source](tmp_path / "source")
    run(python, "-m", "pip", "install", "--no-index", "--no-build-isolation", wanted)
    assert (site / "cairn" / "py.typed").exists()

    manual = (ROOT / "docs" / "python.md").read_text()
    blocks = re.findall(r"(?s)```python\n(.*?)```", manual)
    assert blocks
    (tmp_path / "manual.py").write_text("\n".join(blocks))
    (flags,) = re.findall(r"cairn create films (.*)", manual)
    with collection(*flags.split(), name="films"):
        run(python, "-W", "error", "manual.py", cwd=tmp_path, PYTHONPATH="")


def test_bare_producer() -> None:
    with collection("--dim", "2", name="points"), cairn.Client("points") as client:
        assert run(sys.executable, EXAMPLES / "bare_producer.py") == "written\n"
        eventually(lambda: client.status().rows == 3)
        assert client.search([1, 0], k=1, fields=["tag"]) == [cairn.Hit("2", 0, {"tag": "b"})]


# Counts words in place of a model, which would bring PyTorch into every test run.
WORD_COUNTER = """
import zlib, numpy
class SentenceTransformer:
    def __init__(self, name): pass
    def encode_query(self, text):
        return numpy.bincount([zlib.crc32(w) % 384 for w in text.encode().split()], minlength=384)
    def encode_document(self, texts):
        return numpy.array([self.encode_query(text) for text in texts])
"""


def test_semantic_search(tmp_path: Path) -> None:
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
