package cli_test

import (
	"path/filepath"
	"testing"
)

func TestLoadPatch(t *testing.T) {
	s := newStack(t)
	s.run(0, "create c --dim 1")
	s.run(0, "load c "+s.file("rows.jsonl", `{"id": "a", "vector": [1], "price": 5, "colour": "red", "size": {"eu": 40, "uk": 7}}
{"id": "b", "vector": [2], "price": 6, "colour": "blue"}`))
	prices := s.file("prices.csv", "id,price\na,50\nb,60\nnobody,70\n")
	s.run(0, "load c --patch "+prices)
	s.run(0, "load c --patch "+s.file("more.jsonl", `{"id": "a", "colour": null, "size": {"uk": null}, "vector": null}
{"id": "b", "vector": [3]}`))
	want := []string{`{"id":"a","vector":[1],"fields":{"price":50,"size.eu":40}}`, `{"id":"b","vector":[3],"fields":{"colour":"blue","price":60}}`}
	s.wantRows("c", want...)
	s.run(0, "status c --check", "1 patch that found no row")

	// Numbers for ids would patch rows that the file does not mean.
	s.run(1, "load c --patch "+s.file("anonymous.csv", "price,colour\n1,green\n"), "id")

	s.run(0, "create keyed --dim 1 --keyed")
	s.run(1, "load keyed --patch "+prices, "takes no patches")
}

func TestARowWithoutAVectorGoesInAndOut(t *testing.T) {
	s := newStack(t)
	s.run(0, "create c --dim 1")
	s.run(0, "load c "+s.file("rows.jsonl", `{"id": "a", "vector": null, "n": 1}`+"\n"+`{"id": "b", "vector": [2], "n": 2}`), "the vector is null in 1 row")
	s.run(0, "get c a b", "ID  VECTOR  n\na           1\nb   2       2\n")
	s.run(0, "get c a", "ID  n\na   1\n")
	s.run(1, "search c --like a", "vector")
	for _, format := range []string{"parquet", "arrow", "jsonl"} {
		s.run(0, "status c --check", "No vector")
		s.run(0, "status c --json", `"rows_without_vector":1`)
		export := filepath.Join(t.TempDir(), "rows."+format)
		s.run(0, "export c "+export)
		s.run(0, "create --dim 1 "+format)
		s.run(0, "load "+format+" "+export)
		s.wantRows(format, `{"id":"a","fields":{"n":1}}`, `{"id":"b","vector":[2],"fields":{"n":2}}`)
		s.run(0, "build c") // so that the later formats read a snapshot
	}
}
