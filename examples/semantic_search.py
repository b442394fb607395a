"""Semantic search with filters, from text to hits.

pip install ./client/python huggingface-hub onnxruntime tokenizers
python examples/semantic_search.py --dir data "keep my feet dry" --max-price 100
"""

import argparse
import sys
from typing import Any

import numpy as np

import cairn

# A made-up shop: id, description, department, price.
PRODUCTS = [
    ("boots", "Waterproof leather hiking boots", "clothing", 140),
    ("wellies", "Rubber boots for rain and mud", "clothing", 35),
    ("parka", "Down parka for freezing weather", "clothing", 220),
    ("socks", "Thick merino wool socks", "clothing", 14),
    ("hat", "Wide straw hat that shades the face", "clothing", 25),
    ("tent", "Two-person tent that stands up to storms", "camping", 260),
    ("bag", "Sleeping bag for cold nights", "camping", 95),
    ("stove", "Pocket gas stove that boils water in three minutes", "camping", 45),
    ("lamp", "Rechargeable head torch for walking in the dark", "camping", 30),
    ("grinder", "Hand grinder for coffee beans", "kitchen", 40),
    ("flask", "Steel flask that keeps tea hot all day", "kitchen", 22),
    ("pan", "Cast iron pan for searing steak", "kitchen", 38),
]


class MiniLM:
    """all-MiniLM-L6-v2 from Hugging Face, on ONNX Runtime: 23 MB, and no need for PyTorch."""

    def __init__(self) -> None:
        from huggingface_hub import hf_hub_download
        from onnxruntime import InferenceSession
        from tokenizers import Tokenizer

        name = "Xenova/all-MiniLM-L6-v2"
        self.tokenizer = Tokenizer.from_file(hf_hub_download(name, "tokenizer.json"))
        self.tokenizer.no_padding()
        self.model = InferenceSession(hf_hub_download(name, "onnx/model_quantized.onnx"))

    def encode_query(self, text: str) -> Any:
        ids = np.array([self.tokenizer.encode(text).ids])
        inputs = {"attention_mask": np.ones_like(ids), "token_type_ids": np.zeros_like(ids)}
        return self.model.run(None, inputs | {"input_ids": ids})[0][0].mean(axis=0)

    def encode_document(self, texts: list[str]) -> Any:
        return np.array([self.encode_query(text) for text in texts])


def load_model(name: str | None) -> Any:
    if name is None:
        return MiniLM()
    from sentence_transformers import SentenceTransformer

    return SentenceTransformer(name)


def main() -> None:
    parser = argparse.ArgumentParser(description="Search a small shop by meaning.")
    parser.add_argument("query")
    parser.add_argument("--model", help="a Sentence Transformers name or folder, not MiniLM")
    parser.add_argument("--dir", help="start a stack in this directory, and use no other servers")
    parser.add_argument("--collection", default="shop")
    parser.add_argument("--department", choices=sorted({p[2] for p in PRODUCTS}))
    parser.add_argument("--max-price", type=float)
    args = parser.parse_args()

    ids, texts, departments, prices = map(list, zip(*PRODUCTS, strict=True))
    model = load_model(args.model)
    # Some models embed documents and queries with different prompts.
    vectors = model.encode_document(texts)

    conditions: dict[str, Any] = {}
    if args.department:
        conditions["department"] = args.department
    if args.max_price is not None:
        conditions["price"] = {"$lte": args.max_price}

    with cairn.local(args.dir) if args.dir else cairn.connect() as db:
        try:
            if args.dir:
                db.create(args.collection, vectors.shape[1], "cosine", if_not_exists=True)
            shop = db.open(args.collection)
            shop.put(ids, vectors, {"text": texts, "department": departments, "price": prices})
        except cairn.CairnError as error:
            create = f"cairn create {args.collection} --dim {vectors.shape[1]} --metric cosine"
            sys.exit(f"First run: {create}" if error.code == "not_found" else str(error))
        query = model.encode_query(args.query)
        for hit in shop.search(query, k=3, filter=conditions or None, fields=["text", "price"]):
            print(f"{hit.distance:.3f}  {hit.id:8} {hit.fields['price']:4}  {hit.fields['text']}")


if __name__ == "__main__":
    main()
