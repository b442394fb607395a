"""The LangChain store, under LangChain's own suite and beyond it."""

import asyncio
import datetime as dt
import os

import pytest
from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_tests.integration_tests import VectorStoreIntegrationTests

import cairn
from support import refused


@pytest.fixture(scope="module")
def db():
    assert "STACK_CA" in os.environ, "this test needs the stack: see conftest.py"
    with cairn.connect(timeout=120) as db:
        yield db


def emptied(db, dim, metric):
    client = db.create(f"langchain-{dim}-{metric}", dim, metric, if_not_exists=True)
    client.delete(all=True)
    return client


class TestStandard(VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self, db):
        embedding = self.get_embeddings()
        return cairn.langchain.CairnVectorStore(emptied(db, embedding.size, "cosine"), embedding)


class Compass(Embeddings):
    POINTS = (("east", [1, 0]), ("nearly east", [0.96, 0.28]), ("north", [0, 1]), ("west", [-1, 0]))

    def embed_query(self, text):
        return dict(self.POINTS)[text]

    def embed_documents(self, texts):
        return [self.embed_query(text) for text in texts]


def compass(db, metric="cosine"):
    texts = [text for text, _ in Compass.POINTS]
    metadatas = [{"id": i, "place": {"hot": i % 2 == 0}} for i in range(4)]
    return cairn.langchain.CairnVectorStore.from_texts(
        texts, Compass(), metadatas, client=emptied(db, 2, metric)
    )


def both(store, method, *arguments, **options):
    found = getattr(store, method)(*arguments, **options)
    assert asyncio.run(getattr(store, f"a{method}")(*arguments, **options)) == found
    return found


def texts(documents):
    return [document.page_content for document in documents]


def test_filters(db):
    store = compass(db)
    for filter, expected in [
        ({"id": {"$gte": 2}}, ["north", "west"]),
        ({"place.hot": True}, ["east", "north"]),
        ({"$or": [{"id": 3}, {"$not": {"id": {"$gt": 0}}}]}, ["east", "west"]),
    ]:
        assert texts(both(store, "similarity_search", "east", filter=filter)) == expected
    retriever = store.as_retriever(search_kwargs={"k": 1, "filter": {"id": 2}, "recall": 0.99})
    assert texts(retriever.invoke("east")) == ["north"]
    with refused("bad_request", "a filter is a dict"):
        store.similarity_search("east", filter=lambda document: True)
    with refused("bad_request", "all=True"):
        store.delete()
    store.delete(filter={"place.hot": True})
    assert texts(store.similarity_search("east")) == ["nearly east", "west"]


@pytest.mark.parametrize(
    ("metric", "distances", "scores"),
    [
        ("cosine", [0, 0.04, 1, 2], [1, 0.96, 0, 0]),
        ("dot", [-1, -0.96, 0, 1], [1, 0.96, 0, 0]),
        ("l2", [0, 0.08, 2, 4], [1, 0.96, 0, 0]),
        ("l1", [0, 0.32, 2, 2], [1, 1 / 1.32, 1 / 3, 1 / 3]),
    ],
)
def test_scores(db, metric, distances, scores):
    store = compass(db, metric)
    for method, expected in [("score", distances), ("relevance_scores", scores)]:
        found = both(store, f"similarity_search_with_{method}", "east")
        assert [score for _, score in found] == pytest.approx(expected, abs=1e-5)
    found = both(store, "similarity_search_with_relevance_scores", "east", score_threshold=0.5)
    assert len(found) == 2


def test_maximal_marginal_relevance(db):
    store = compass(db)
    for options, expected in [
        ({"lambda_mult": 1}, ["east", "nearly east"]),
        ({"lambda_mult": 0.1}, ["east", "west"]),
        ({"lambda_mult": 0.1, "fetch_k": 3}, ["east", "north"]),
        ({"filter": {"id": 9}}, []),
    ]:
        found = both(store, "max_marginal_relevance_search", "east", k=2, **options)
        assert texts(found) == expected


def test_metadata_comes_back_as_it_was(db):
    store = compass(db)
    for metadata in [
        {"text": "mine", "vector": [1, 2], "a": {"b": {"c": 1.5}}, "list": [{"x": 1}], "e": []},
        {"none": None, "empty": {}, "a.b": 1, "a": {"c": [None, {"d": None}]}},
    ]:
        document = Document("east", id="x", metadata=metadata)
        store.add_documents([document])
        assert store.get_by_ids(["x"]) == [document]
    store.add_texts(["east"], [{"at": dt.date(2024, 1, 2), "none": None}], ids=["x"])
    (found,) = store.similarity_search("east", filter={"at": {"$gt": dt.date(2024, 1, 1)}})
    assert found.metadata == {"at": "2024-01-02T00:00:00Z", "none": None}
    with refused("bad_request", "row 0: .*bytes"):
        store.add_texts(["east"], [{"raw": b"1", "none": None}])


def test_metadata_follows_patches(db):
    store = compass(db)
    metadata = {"year": 2020, "gone": 1, "none": None, "later": None, "a.b": 1, "o": {"x": None}}
    store.add_texts(["east"], [metadata | {"parts": [{"n": 1, "m": 2}]}], ids=["x"])
    change = {"year": 2021, "gone": None, "later": {"n": 1}, "o": {"y": 2}}
    store.client.patch("x", {"metadata": change})
    (found,) = store.similarity_search("east", filter={"parts": {"$elemMatch": {"n": 1, "m": 2}}})
    assert found.metadata == {
        "year": 2021,
        "none": None,
        "later": {"n": 1},
        "a.b": 1,
        "o": {"x": None, "y": 2},
        "parts": [{"n": 1, "m": 2}],
    }
    store.client.put("x", None, {"text": "not embedded yet"})
    assert store.get_by_ids(["x"]) == [Document("not embedded yet", id="x")]
    assert len(store.max_marginal_relevance_search("east", k=9)) == 4


def test_rows_from_elsewhere(db):
    client = emptied(db, 2, "cosine")
    client.put("a", [1, 0], {"body": "east", "year": 2020, "a": 1, "a.b": 2})
    store = cairn.langchain.CairnVectorStore(
        client, Compass(), text_field="body", metadata_field=None
    )
    expected = Document("east", id="a", metadata={"year": 2020, "a": 1, "a.b": 2})
    assert store.similarity_search("east", filter={"year": 2020}) == [expected]
    store.add_texts(["north"], [{"year": 2021}], ids=["b"])
    assert client.get("b")[0].fields == {"body": "north", "year": 2021}
    with refused("bad_request", "has 'body'"):
        store.add_texts(["north"], [{"body": "mine"}])
