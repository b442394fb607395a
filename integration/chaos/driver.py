"""Makes the calls of the Python client that the chaos test asks for.

Each line of input is a call in JSON, and each line of output the answer to one, in any order.
"""

import json
import sys
import threading
from typing import Any

import pyarrow as pa

import cairn

Json = dict[str, Any]

lock = threading.Lock()
clients: dict[tuple[int, str], cairn.Client] = {}


def put(client: cairn.Client, call: Json) -> Any:
    return client.put_table(pa.Table.from_pylist(call["rows"]))


def patch(client: cairn.Client, call: Json) -> Any:
    ids, fields, vectors = ([r[name] for r in call["rows"]] for name in ("id", "fields", "vector"))
    return client.patch(ids, fields, vectors if any(vectors) else None)


def delete(client: cairn.Client, call: Json) -> Any:
    receipt = client.delete(filter=call["filter"])
    assert isinstance(receipt, cairn.Deleted)
    return {"rows": receipt.rows, "offsets": receipt}


def get(client: cairn.Client, call: Json) -> Any:
    rows = client.get(call["ids"], after=call["after"], timeout=call["timeout"])
    found = [
        {"id": r.id, "vector": None if r.vector is None else r.vector.tolist(), "fields": r.fields}
        for r in rows
        if r
    ]
    # The client does not say what a get reflects, but it must be this much.
    return {"rows": found, "offsets": call["after"]}


def search(client: cairn.Client, call: Json) -> Any:
    hits = client.search(
        call["vector"], fields=call["fields"], after=call["after"], timeout=call["timeout"]
    )
    found = [{"id": h.id, "distance": h.distance, "fields": h.fields} for h in hits]
    return {"results": [{"hits": found}], "offsets": hits.offsets}


def status(client: cairn.Client, call: Json) -> Any:
    return {"offsets": client.status(after=call["after"], timeout=call["timeout"]).offsets}


def close(client: cairn.Client, call: Json) -> Any:
    client.close()


METHODS = {method.__name__: method for method in (put, patch, delete, get, search, status, close)}


def answer(call: Json) -> None:
    reply = {"call": call["call"]}
    try:
        with lock:
            key = call["client"], call["collection"]
            if key not in clients:
                clients[key] = cairn.Client(call["collection"])
        reply["result"] = METHODS[call["method"]](clients[key], call)
    except cairn.CairnError as error:
        reply["error"] = {"code": error.code, "message": error.message}
    except BaseException as error:
        reply["error"] = {"code": "internal", "message": f"the client raised {error!r}"}
    with lock:
        print(json.dumps(reply), flush=True)


for line in sys.stdin:
    threading.Thread(target=answer, args=[json.loads(line)], daemon=True).start()
