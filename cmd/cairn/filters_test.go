package main

import (
	"fmt"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/client"
)

const chunks = `{"sku": 1, "e": [1, 0], "doc": "a", "meta": {"lang": "en", "pages": [3, 12]}}
{"sku": 2, "e": [2, 0], "doc": "a"}
{"sku": 3, "e": [3, 0], "doc": "b", "meta": {"lang": "de"}}
{"sku": 4, "e": [4, 0], "doc": "b"}
{"sku": 5, "e": [5, 0], "doc": "c"}
`

func TestOperationsByFilter(t *testing.T) {
	s := newShell(t).dev("--no-builder")
	s.ok("create", "c", "--dim", "2", "--shards", "2", "--id-column", "sku", "--vector-column", "e", "--keyed")
	s.pipe(0, chunks, "load", "c", "-")
	contains(t, s.ok("status", "c"), "doc, meta.lang, meta.pages", `keyed, ids in "sku", vectors in "e"`)

	equal(t, "count", s.ok("count", "c", "--filter", `{"meta.pages": 12}`), "1\n")
	equal(t, "count as JSON", decode[client.CountReply](t, s.ok("count", "c", "--json")).Count, 5)
	equal(t, "table", s.ok("search", "c", "--like", "2,4", "--group-by", "doc", "--return-vectors", "--fields", "meta", "-k", "2"),
		`RANK  ID  DISTANCE  GROUP  VECTOR  meta.lang  meta.pages
1     3   0         b      3,0     de
2     1   4         a      1,0     en         [3,12]
`)
	equal(t, "a page", s.ids("c", "--vector", "0,0", "--page-after", "4,2", "-k", "2"), "3 4")
	equal(t, "rows", s.ok("rows", "c", "--filter", `{"id": 3}`), "ID  doc  meta.lang\n3   b    de\n")
	first := decode[client.RowsReply](t, s.ok("rows", "c", "--limit", "2", "--json"))
	rest := decode[client.RowsReply](t, s.ok("rows", "c", "--cursor", first.Cursor, "--json"))
	equal(t, "pages", fmt.Sprint(len(first.Rows), len(rest.Rows), rest.Cursor == ""), "2 3 true")

	for _, command := range [][]string{{"search", "--vector", "0,0"}, {"count"}, {"rows"}, {"delete"}} {
		contains(t, s.pipe(0, "", append(command, "c", "--filter", `{"dok": "a", "meta": {"$exists": true}}`)...).stderr, `No row has the field "dok".`)
	}
	contains(t, s.pipe(1, "", "delete", "c", "--filter", `{"dok": {"$ne": "a"}}`).stderr, "every row passes", "--all")
	contains(t, s.ok("delete", "c", "--filter", `{"doc": "b"}`), "Deleted 2 rows")
	equal(t, "what is left", s.ids("c", "--vector", "0,0"), "1 2 5")
	contains(t, s.ok("delete", "c", "--all"), "Deleted 3 rows")
	equal(t, "no rows", len(decode[client.RowsReply](t, s.ok("rows", "c", "--json")).Rows), 0)
}

func TestMoreHitsThanOneMessageHolds(t *testing.T) {
	s := newShell(t).dev("--no-builder")
	s.ok("create", "c", "--dim", "1")
	var text strings.Builder
	for i := range 500 {
		fmt.Fprintf(&text, `{"id": %d, "vector": [%[1]d], "text": %q}`+"\n", i, strings.Repeat("x", 2200))
	}
	s.pipe(0, text.String(), "load", "c", "-")
	hits := decode[client.SearchReply](t, s.ok("search", "c", "--vector", "0", "-k", "500", "--fields", "*", "--json")).Results[0].Hits
	equal(t, "hits", fmt.Sprint(len(hits), len(hits[499].Fields["text"].(string))), "500 2200")
	equal(t, "rows", len(decode[client.RowsReply](t, s.ok("rows", "c", "--json")).Rows), 500)
}
