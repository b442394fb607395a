package cli_test

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/sr"
	"github.com/twmb/franz-go/pkg/sr/srfake"

	"github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/stream"
)

func TestAnExportIsNotLoadedIntoItsSource(t *testing.T) {
	s := newStack(t)
	must.OK(t, s.kafka.CreateTopic(t.Context(), "shop.items", stream.TopicOptions{Partitions: 1}))
	s.produce("shop.items", 0, `a|{"vector": [1]}`, `b|{"vector": [2]}`)
	s.run(0, "create first --dim 1 --topic shop.items", "--writable")
	s.settled("first")
	export := filepath.Join(t.TempDir(), "rows.parquet")
	s.run(0, "export first "+export)
	s.produce("shop.items", 0, "a|")

	s.run(0, "create second --dim 1 --topic shop.items")
	for _, write := range []string{"load second " + export, "load second --patch " + export, "delete second b", `delete second --filter {"id":"b"}`, "delete second --all"} {
		s.run(1, write, "only reads topic shop.items", "--writable")
		s.run(1, write+" --store=", "only reads topic shop.items")
	}
	s.run(0, "status second", "read-only")
	s.wantRows("first", `{"id":"b","vector":[2]}`)

	s.run(0, "create third --dim 1 --topic shop.items --writable", "also feeds first, second")
	s.run(0, "delete third b")
	s.wantRows("first")
}

func TestATopicThatCairnCreatedStaysWritable(t *testing.T) {
	s := newStack(t)
	s.run(0, "create a --dim 1 --topic named", "with 1 partition")
	s.run(0, "drop a --yes")
	for _, name := range []string{"a", "b"} {
		s.run(0, "create --dim 1 --topic named "+name)
		s.run(0, "delete "+name+" 7")
	}
}

func TestFromStartReadsWhatADroppedNameHadRead(t *testing.T) {
	s := newStack(t)
	must.OK(t, s.kafka.CreateTopic(t.Context(), "items", stream.TopicOptions{Partitions: 1}))
	s.produce("items", 0, `a|{"meaning": [1]}`)
	s.run(0, "create c --dim 1 --topic items")
	s.wantRows("c")
	s.run(0, "drop c --yes")
	s.run(0, "create c --dim 1 --topic items --vector-column meaning", "--from-start")
	s.wantRows("c")
	s.run(0, "drop c --yes")
	s.run(0, "create c --dim 1 --topic items --vector-column meaning --from-start")
	s.wantRows("c", `{"id":"a","vector":[1]}`)
	s.run(0, "status c --check")
}

// change is Debezium's event for a row of PostgreSQL.
func change(op, id, before, after string) string {
	return fmt.Sprintf(`%s|{"op": %q, "before": %s, "after": %s, "source": {"connector": "postgresql"}}`, id, op, before, after)
}

func TestStatusNamesTheCureForEachDoubt(t *testing.T) {
	s := newStack(t)
	const row, whole = `{"id": "a", "vector": [1], "public": true}`, `{"id": "a", "vector": [2], "public": false}`
	for name, c := range map[string]struct {
		partition      int32
		message        string
		cure           string
		served, remedy string
	}{
		"withheld": {
			message: change("u", "a", "null", `{"id": "a", "vector": [1, 2], "public": false}`),
			cure:    "'cairn rejects withheld' says why", remedy: change("u", "a", "null", whole),
		},
		"incomplete": {
			message: change("u", "b", "null", `{"id": "b", "vector": [3], "text": "__debezium_unavailable_value"}`),
			cure:    "ReselectColumnsPostProcessor", served: `"id":"b","vector":[3]}`,
			remedy: change("u", "b", "null", `{"id": "b", "vector": [3], "text": "long"}`),
		},
		"unsure": {
			message: change("u", "a", "null", `{"id": "a", "vector": null, "public": false}`),
			cure:    "REPLICA IDENTITY FULL", served: `"vector":[1],"fields":{"public":false}`,
			remedy: change("u", "a", row, `{"id": "a", "vector": null, "public": false}`),
		},
		"unordered": {partition: 1, message: "a|" + row, cure: "more than one partition", served: `"vector":[1]`},
	} {
		s.run(0, "create --dim 1 --partitions 2 --shards 2 "+name)
		s.produce("cairn."+name, 0, change("c", "a", "null", row))
		s.settled(name)
		s.run(0, "status --check "+name)
		s.produce("cairn."+name, c.partition, c.message)
		for range 2 { // a doubt outlasts a build
			s.settled(name)
			s.run(1, "status --check "+name, c.cure, `1 id (such as "`+c.message[:1]+`")`)
			if c.served == "" {
				s.wantRows(name)
			} else {
				s.run(0, "get "+name+" a b --json", c.served)
			}
			s.run(0, "build "+name)
		}
		if c.remedy == "" {
			s.run(0, "delete "+name+" a")
		} else {
			s.produce("cairn."+name, 0, c.remedy)
		}
		s.settled(name)
		s.run(0, "status --check "+name)
	}
}

// Only an ingest worker whose own clock is wrong stores such a stamp.
func TestStatusNamesAStampAheadOfTheClock(t *testing.T) {
	s, w := newStack(t), collectiontest.New(t, 2, 1)
	must.OK(t, s.kafka.CreateTopic(t.Context(), w.Now().Topic, stream.TopicOptions{Partitions: 2}))
	w.Append(1, time.Now().Add(time.Hour).UnixMilli(), collectiontest.Put("a", 1))
	s.run(1, "status --check "+collectiontest.Name+" --store="+w.Dir, "partition 1 has a message stamped", "ahead of the clock")
}

func TestNullVectorSettlesWhatANullMeans(t *testing.T) {
	s := newStack(t)
	s.run(2, "create c --dim 1 --null-vector drop", "keep")
	for way, want := range map[string]string{"keep": `{"id":"a","vector":[1],"fields":{"n":2}}`, "clear": `{"id":"a","fields":{"n":2}}`} {
		s.run(0, "create "+way+" --dim 1 --null-vector "+way)
		s.produce("cairn."+way, 0, change("c", "a", "null", `{"id": "a", "vector": [1], "n": 1}`), change("u", "a", "null", `{"id": "a", "vector": null, "n": 2}`))
		s.wantRows(way, want)
		s.run(0, "status --check --json "+way, `"null_vector":"`+way+`"`)
	}
}

func TestACompositeKey(t *testing.T) {
	s := newStack(t)
	for _, bad := range []string{"tenant,", ",sku", "tenant,vector", "a,a"} {
		s.run(2, "create c --dim 1 --id-column "+bad)
	}
	for name, flags := range map[string]string{"plain": "", "keyed": "--keyed"} {
		s.run(0, "create "+name+" --dim 1 --id-column tenant,sku "+flags)
		s.produce("cairn."+name, 0,
			`{"tenant": 1, "sku": "A"}|{"tenant": 1, "sku": "A", "vector": [1]}`,
			`{"tenant": 2, "sku": "A"}|{"tenant": 2, "sku": "A", "vector": [2]}`,
			`{"sku": "A", "tenant": 1}|`)
		s.run(0, "load "+name+" "+s.file("rows.csv", "sku,tenant,vector\nB/1,2,[3]\nC,2,[4]\nD,2,[5]\n"))
		s.run(0, "delete "+name+" 2/C")
		s.run(0, "delete "+name+` --filter {"sku":"D"}`)
		want := []string{`{"id":"2/A","vector":[2],"fields":{"sku":"A","tenant":2}}`, `{"id":"2/B%2F1","vector":[3],"fields":{"sku":"B/1","tenant":2}}`}
		s.wantRows(name, want...)

		export := filepath.Join(t.TempDir(), "rows.parquet")
		s.run(0, "export "+name+" "+export)
		s.run(0, "delete --all "+name)
		s.wantRows(name)
		s.run(0, "load "+name+" "+export)
		s.wantRows(name, want...)
		s.run(0, "status --json "+name, `"rejected":0`)
	}
}

func TestExcludedColumnsAreNotStored(t *testing.T) {
	s := newStack(t)
	s.run(2, "create c --dim 1 --exclude-column vector", "cannot be excluded")
	s.run(0, "create c --dim 1 --exclude-column other --exclude-column meta")
	s.run(0, "create c --dim 1 --exclude-column meta --exclude-column other --if-not-exists")
	s.run(1, "create c --dim 1 --exclude-column meta --if-not-exists", "another")
	const rest = `"vector": [1], "other": [1, 2], "meta": {"secret": 1}, "kept": 1}`
	s.produce("cairn.c", 0, `|{"id": "a", `+rest)
	s.run(0, "load c "+s.file("rows.jsonl", `{"id": "b", `+rest))
	s.run(0, "load c --patch "+s.file("patch.jsonl", `{"id": "b", "other": 3, "meta": {"secret": 2}}`))
	s.wantRows("c", `{"id":"a","vector":[1],"fields":{"kept":1}}`, `{"id":"b","vector":[1],"fields":{"kept":1}}`)
	s.run(0, "status c", `without ["meta" "other"]`)
}

func TestDevAndRepairUseTheSchemaRegistry(t *testing.T) {
	registry := srfake.New()
	defer registry.Close()
	registry.SeedSchema("cairn.c-value", 1, 7, sr.Schema{Type: sr.TypeAvro, Schema: `{"type": "record", "name": "Row", "fields": [
		{"name": "id", "type": "string"}, {"name": "vector", "type": {"type": "array", "items": "float"}}]}`})
	for _, flag := range []string{"--schema-registry=" + registry.URL(), ""} {
		t.Run(fmt.Sprint("flag=", flag != ""), func(t *testing.T) {
			if flag == "" {
				t.Setenv("CAIRN_SCHEMA_REGISTRY", registry.URL())
			}
			s := newStack(t, strings.Fields(flag)...)
			s.run(0, "create c --dim 1")
			for _, id := range []string{"a", "b"} {
				// The schema's id, a string of one byte, and an array that holds the float 2.
				s.produce("cairn.c", 0, "|\x00\x00\x00\x00\x07"+"\x02"+id+"\x02\x00\x00\x00\x40\x00")
				s.settled("c")
			}
			s.wantRows("c", `{"id":"a","vector":[2]}`, `{"id":"b","vector":[2]}`)

			collectiontest.Damage(t, must.Get(filepath.Glob(filepath.Join(s.store, "data/c/*/segments/*/*.segment")))[0])
			s.run(1, "repair c --schema-registry=", "give the same here")
			s.run(0, "repair c "+flag, "Kafka")
			s.run(0, "verify c")
			s.run(0, "export c -", `"id":"a"`, `"id":"b"`)
		})
	}
}
