"""A LangChain vector store. It needs the extra `langchain`."""

import asyncio
import json
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

try:
    from langchain_core.documents import Document
    from langchain_core.embeddings import Embeddings
    from langchain_core.vectorstores import VectorStore
    from langchain_core.vectorstores.utils import maximal_marginal_relevance
except ModuleNotFoundError as error:
    raise ImportError(
        "cairn.langchain needs the extra `langchain`: pip install langchain-core"
    ) from error

from . import _values
from ._errors import RowError, bad_request
from ._sync import Client
from ._types import Hit, Row

__all__ = ["CairnVectorStore"]

Scored = list[tuple[Document, float]]

# Holds metadata as JSON text, in the rows where fields alone would not give it back as it was.
VERBATIM = "metadata_json"

# A score from 0 to 1 for each metric's distance. All but l1's are the cosine, for unit vectors.
_RELEVANCE: dict[str, Callable[[float], float]] = {
    "cosine": lambda distance: 1 - distance,
    "dot": lambda distance: -distance,
    "l2": lambda squared: 1 - squared / 2,
    "l1": lambda distance: 1 / (1 + distance),
}


class CairnVectorStore(VectorStore):
    """Keeps documents in a collection, with their metadata as the object `metadata_field`.

    With `metadata_field=None` the metadata is all the other fields, which suits rows that come
    from elsewhere. Searches take `filter`, a Cairn filter on the metadata, and the other options of
    `Client.search`, such as `recall`. A score is a distance, and smaller is nearer.
    The async methods are LangChain's, which run these on a thread.
    """

    def __init__(
        self,
        client: Client,
        embedding: Embeddings,
        *,
        text_field: str = "text",
        metadata_field: str | None = "metadata",
    ) -> None:
        if not isinstance(client, Client):
            raise bad_request(
                f"the store takes a cairn.Client, for async calls too, not {type(client).__name__}"
            )
        self.client = client
        self._embedding = embedding
        self._text_field = text_field
        self._metadata_field = metadata_field
        self._prefix = f"{metadata_field}." if metadata_field else ""

    @property
    def embeddings(self) -> Embeddings:
        return self._embedding

    @classmethod
    def from_texts(
        cls,
        texts: list[str],
        embedding: Embeddings,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **kwargs: Any,
    ) -> Self:
        """Add texts to the collection of `client=`. Other arguments are the store's."""
        store = cls(embedding=embedding, **kwargs)
        store.add_texts(texts, metadatas, ids=ids)
        return store

    def add_documents(self, documents: list[Document], **kwargs: Any) -> list[str]:
        """Write documents, replacing any with their ids. One without an id is given a UUID."""
        if not documents:
            return []
        given = [d.id for d in documents] if kwargs.get("ids") is None else kwargs["ids"]
        if len(given) != len(documents):
            raise bad_request(f"there are {len(given)} ids for {len(documents)} documents")
        ids = [str(uuid.uuid4()) if id is None else id for id in given]
        fields = [self._fields(i, document) for i, document in enumerate(documents)]
        vectors = self._embedding.embed_documents([d.page_content for d in documents])
        self.client.put(ids, vectors, fields)
        return [str(id) for id in ids]

    def delete(self, ids: list[str] | None = None, **kwargs: Any) -> bool:
        """Delete by id, or by `filter=`. Deleting every document needs `all=True`."""
        self.client.delete(ids, **self._options(kwargs))
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        return [self._document(row) for row in self.client.get(ids) if row]

    def similarity_search(self, query: str, k: int = 4, **kwargs: Any) -> list[Document]:
        return self.similarity_search_by_vector(self._embedding.embed_query(query), k, **kwargs)

    def similarity_search_with_score(self, query: str, k: int = 4, **kwargs: Any) -> Scored:
        vector = self._embedding.embed_query(query)
        return self.similarity_search_with_score_by_vector(vector, k, **kwargs)

    def similarity_search_by_vector(
        self, embedding: list[float], k: int = 4, **kwargs: Any
    ) -> list[Document]:
        return [self._document(hit) for hit in self._search(embedding, k, kwargs)]

    def similarity_search_with_score_by_vector(
        self, embedding: list[float], k: int = 4, **kwargs: Any
    ) -> Scored:
        return [(self._document(hit), hit.distance) for hit in self._search(embedding, k, kwargs)]

    def max_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **kwargs: Any
    ) -> list[Document]:
        vector = self._embedding.embed_query(query)
        search = self.max_marginal_relevance_search_by_vector
        return search(vector, k, fetch_k, lambda_mult, **kwargs)

    def max_marginal_relevance_search_by_vector(
        self,
        embedding: list[float],
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        **kwargs: Any,
    ) -> list[Document]:
        hits = self._search(embedding, max(k, fetch_k), kwargs | {"return_vectors": True})
        vectors: list[Any] = [hit.vector for hit in hits]
        chosen = maximal_marginal_relevance(np.array(embedding), vectors, lambda_mult, k)
        return [self._document(hits[i]) for i in chosen]

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        relevance = _RELEVANCE[self.client.status().metric]
        return lambda distance: min(max(relevance(distance), 0.0), 1.0)

    async def _asimilarity_search_with_relevance_scores(
        self, query: str, k: int = 4, **kwargs: Any
    ) -> Scored:
        # LangChain's own would block the loop while it asks for the metric.
        search = self._similarity_search_with_relevance_scores
        return await asyncio.to_thread(search, query, k, **kwargs)

    def _search(self, vector: list[float], k: int, options: dict[str, Any]) -> list[Hit]:
        return self.client.search(vector, k, **{"fields": ["*"]} | self._options(options))

    def _options(self, options: dict[str, Any]) -> dict[str, Any]:
        """Return the options, with their names of metadata turned into names of fields."""
        named = dict(options)
        if named.get("filter") is not None:
            named["filter"] = _prefixed(named["filter"], self._prefix)
        if named.get("group_by"):
            named["group_by"] = self._prefix + named["group_by"]
        return named

    def _fields(self, position: int, document: Document) -> dict[str, Any]:
        metadata, field = document.metadata, self._metadata_field
        fields = {field: metadata} if field else dict(metadata)
        if taken := fields.keys() & {self._text_field, VERBATIM}:
            raise RowError(position, f"the metadata has {min(taken)!r}, which the store uses")
        fields[self._text_field] = document.page_content
        if metadata and not _comes_back(metadata):
            fields[VERBATIM] = json.dumps(metadata, default=_as_stored)
        return fields

    def _document(self, row: Hit | Row) -> Document:
        fields = dict(row.fields)
        text = str(fields.pop(self._text_field, ""))
        verbatim = json.loads(fields.pop(VERBATIM, "{}"))
        own = (item for item in fields.items() if item[0].startswith(self._prefix))
        flat = {name.removeprefix(self._prefix): value for name, value in own}
        return Document(text, id=row.id, metadata=_nested(flat, _still_true(verbatim, flat)))


def _prefixed(filter: Any, prefix: str) -> Any:
    if isinstance(filter, list | tuple):
        return [_prefixed(part, prefix) for part in filter]
    if not isinstance(filter, Mapping):
        raise bad_request(f'a filter is a dict such as {{"year": 2020}}, not {filter!r:.64}')
    return dict(
        (key, _prefixed(value, prefix)) if str(key).startswith("$") else (f"{prefix}{key}", value)
        for key, value in filter.items()
    )


def _comes_back(value: Any) -> bool:
    """Report whether fields keep a value. They have no nulls, and join names with dots."""
    if isinstance(value, Mapping):
        return bool(value) and all("." not in str(k) and _comes_back(v) for k, v in value.items())
    if isinstance(value, list | tuple):
        return all(map(_comes_back, value))
    return not _values.is_missing(value)


def _as_stored(value: Any) -> Any:
    """Return what a field would give back for a value that JSON lacks. `put` refuses the rest."""
    try:
        plain = _values.plain(value)
    except ValueError:
        return None
    return plain.get(_values.DATE_KEY, plain) if isinstance(plain, dict) else plain


def _without_nulls(value: Any) -> Any:
    """Return a value as a field gives it back: a list keeps its nulls, and an object does not."""
    if isinstance(value, dict):
        return {k: _without_nulls(v) for k, v in value.items() if not _values.is_missing(v)}
    if isinstance(value, list):
        return [_without_nulls(member) for member in value]
    return None if _values.is_missing(value) else value


def _still_true(verbatim: dict[str, Any], flat: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return the metadata that no patch has changed since, and take its fields out of `flat`."""
    kept = {}
    for key, value in verbatim.items():
        name = prefix + key
        if isinstance(value, dict) and value:
            if members := _still_true(value, flat, f"{name}."):
                kept[key] = members
        elif flat.get(name) == (None if value == {} else _without_nulls(value)):
            kept[key] = value
            flat.pop(name, None)
    return kept


def _nested(flat: dict[str, Any], nested: dict[str, Any]) -> dict[str, Any]:
    """Add fields to an object, each at the place that its dotted name gives."""
    for name, value in sorted(flat.items()):
        level, (head, dot, rest) = nested, name.partition(".")
        # Rows from elsewhere may have both "a" and "a.b", and then the second keeps its dot.
        while dot and isinstance(level.get(head), dict | None):
            level[head] = level.get(head) or {}
            level, name = level[head], rest
            head, dot, rest = name.partition(".")
        level[name] = value
    return nested
