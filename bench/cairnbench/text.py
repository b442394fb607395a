"""Sentence embeddings of WordNet and the Linux kernel's documentation."""

import json
import random
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from .dataset import Array, write_set

WORDNET = Path("/usr/share/wordnet")
KERNEL_DOCS = Path("/usr/share/doc/linux-doc-6.1/html/_sources")

MODEL = "Xenova/all-MiniLM-L6-v2"
QUERIES = 2000
DIM = 384
# Longer texts are cut, which keeps a set to minutes of one core.
MAX_TOKENS = 48
BATCH = 32
# A window starts every STRIDE words, so that each overlaps the next by a quarter.
WINDOW, STRIDE, MAX_WINDOWS = 24, 18, 50

# The wider model takes eight times as long for each text, so it gets a third of them.
WIDE_MODEL, WIDE_ROWS = "sentence-transformers/all-mpnet-base-v2", 40_000

Row = dict[str, Any]


def embed(texts: list[str]) -> Array:
    """Return each text's mean-pooled embedding, at unit length."""
    import onnxruntime
    from huggingface_hub import hf_hub_download
    from tokenizers import Tokenizer

    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json"))
    tokenizer.no_padding()
    tokenizer.enable_truncation(MAX_TOKENS)
    model = onnxruntime.InferenceSession(hf_hub_download(MODEL, "onnx/model_quantized.onnx"))
    tokens = [encoded.ids for encoded in tokenizer.encode_batch(texts)]
    # Texts of one length need no padding.
    by_length = defaultdict(list)
    for row, ids in enumerate(tokens):
        by_length[len(ids)].append(row)
    vectors = np.empty((len(texts), DIM), np.float32)
    for rows in by_length.values():
        for start in range(0, len(rows), BATCH):
            batch = rows[start : start + BATCH]
            block = np.array([tokens[row] for row in batch], np.int64)
            offered = {
                "input_ids": block,
                "attention_mask": np.ones_like(block),
                "token_type_ids": np.zeros_like(block),
            }
            inputs = {wanted.name: offered[wanted.name] for wanted in model.get_inputs()}
            vectors[batch] = model.run(None, inputs)[0].mean(axis=1)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors


def save(folder: Path, rows: list[Row], base: Array, queries: Array) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    lines = (json.dumps({"id": i, **row}) + "\n" for i, row in enumerate(rows))
    (folder / "rows.jsonl").write_text("".join(lines))
    write_set(folder, base, queries, "cosine")


def definitions() -> list[Row]:
    """Return WordNet's distinct definitions, without their examples, in a fixed random order."""
    rows = {}
    for part in ("noun", "verb", "adj", "adv"):
        for line in (WORDNET / f"data.{part}").read_text().splitlines():
            if line.startswith(" "):  # the licence
                continue
            head, gloss = line.split(" | ", 1)
            cells, text = head.split(), gloss.split('; "')[0].strip()
            word = cells[4].split("(")[0].replace("_", " ")
            rows[text] = {"text": text, "word": word, "part": part, "topic": int(cells[1])}
    return random.Random(0).sample(list(rows.values()), len(rows))


def make_definitions(out: Path) -> None:
    """Make `text` and `text-words`, which share their rows."""
    rows = definitions()
    vectors = embed([row["text"] for row in rows])
    stored, base = rows[QUERIES:], vectors[QUERIES:]
    save(out / "text", stored, base, vectors[:QUERIES])
    save(out / "text-words", stored, base, embed([row["word"] for row in stored[:QUERIES]]))


def make_wide_definitions(out: Path) -> None:
    from sentence_transformers import SentenceTransformer

    model = SentenceTransformer(WIDE_MODEL, device="cpu")
    model.max_seq_length = MAX_TOKENS
    rows = definitions()[: QUERIES + WIDE_ROWS]
    vectors = model.encode([row["text"] for row in rows], normalize_embeddings=True)
    save(out / "text-768", rows[QUERIES:], vectors[QUERIES:], vectors[:QUERIES])


def windows(page: Path, root: Path) -> list[Row]:
    """Cut a page into overlapping windows headed by its title, as retrieval pipelines do."""
    text = page.read_text(errors="replace")
    title = re.search(r"^(\w.{3,80})\n[=*#-]{4,}$", text, re.MULTILINE)
    if not title or not title[1].isascii():
        return []
    words, doc = re.findall(r"[A-Za-z]{2,}", text[title.end() :]), page.relative_to(root)
    about = {"title": title[1], "doc": str(doc), "folder": doc.parts[0]}
    starts = range(0, len(words) - WINDOW // 2, STRIDE)[:MAX_WINDOWS]
    return [{"text": f"{title[1]}: {' '.join(words[at : at + WINDOW])}", **about} for at in starts]


def chunks_and_queries() -> tuple[list[Row], list[str]]:
    """Return the windows of seven eighths of the pages, and some windows of the rest."""
    pages = sorted(KERNEL_DOCS.rglob("*.txt"))
    if not pages:
        raise FileNotFoundError(f"no pages in {KERNEL_DOCS}")
    shuffled = random.Random(0).sample(pages, len(pages))
    documents = [rows for page in shuffled if (rows := windows(page, KERNEL_DOCS))]
    unseen = len(documents) // 8
    asked = [row["text"] for document in documents[:unseen] for row in document]
    stored = [row for document in documents[unseen:] for row in document]
    return stored, random.Random(1).sample(asked, QUERIES)


def make_chunks(out: Path) -> None:
    rows, asked = chunks_and_queries()
    save(out / "chunks", rows, embed([row["text"] for row in rows]), embed(asked))


MAKERS = {
    "text": make_definitions,
    "text-words": make_definitions,
    "text-768": make_wide_definitions,
    "chunks": make_chunks,
}
