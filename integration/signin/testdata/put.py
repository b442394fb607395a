"""Puts the id on each line of input into a collection, and answers with a line."""

import logging
import sys

import cairn

logging.basicConfig(level=logging.DEBUG)
config = cairn.Config()
logging.info("%r", config)
with cairn.Client(sys.argv[1], config, timeout=120) as client:
    for line in sys.stdin:
        try:
            (offset,) = client.put(line.strip(), [1, 2]).values()
            print(offset, flush=True)
        except cairn.CairnError as error:
            logging.exception("the put failed")
            print(f"{error.code}: {error}", flush=True)
