"""Semantic search with filters, from text to hits.

pip install ./client/python sentence-transformers
python examples/semantic_search.py --model MODEL "keep my feet dry" --max-price 100
"""

import argparse
import sys
from typing import Any

from sentence_transformers import SentenceTransformer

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


def main() -> None:
    parser = argparse.ArgumentParser(description="Search a small shop by meaning.")
    parser.add_argument("query")
    parser.add_argument("--model", required=True, help="a Sentence Transformers name or folder")
    parser.add_argument("--collection", default="shop")
    parser.add_argument("--department", choices=sorted({p[2] for p in PRODUCTS}))
    parser.add_argument("--max-price", type=float)
    args = parser.parse_args()

    ids, texts, departments, prices = map(list, zip(*PRODUCTS, strict=True))
    model = SentenceTransformer(args.model)
    # Some models embed documents and queries with different prompts.
    vectors = model.encode_document(texts)

    conditions: dict[str, Any] = {}
    if args.department:
        conditions["department"] = args.department
    if args.max_price is not None:
        conditions["price"] = {"$lte": args.max_price}

    with cairn.Client(args.collection) as shop:
        try:
            shop.put(ids, vectors, {"text": texts, "department": departments, "price": prices})
        except cairn.CairnError as error:
            create = f"cairn create {args.collection} --dim {vectors.shape[1]} --metric cosine"
            sys.exit(f"First run: {create}" if error.code == "not_found" else str(error))
        query = model.encode_query(args.query)
        for hit in shop.search(query, k=3, filter=conditions or None, fields=["text", "price"]):
            print(f"{hit.distance:.3f}  {hit.id:8} {hit.fields['price']:4}  {hit.fields['text']}")


if __name__ == "__main__":
    main()
