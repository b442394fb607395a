package message_test

import (
	"bytes"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/cairn-search/cairn/arrowio"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/jsonfile"
	"github.com/cairn-search/cairn/internal/message"
	"github.com/cairn-search/cairn/internal/testkit/fieldmodel"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

var idColumns = []string{"", "id", "sku", "_id", "meta.key", "tenant,sku", "tenant,id"}

// awkwardIDs would mean something else as keys.
var awkwardIDs = []string{
	"7", "a/b%2F", " ", "\x00", "a\x01bc", javaLong(7), frame + "123", frame + "\x02", `"a"`, `{"id":7}`, `{"a`, `{"$oid":"x"}`, `{"$numberLong":"7"}`,
	"Struct{id=1}", "Struct{a b=1}", "a\n_deleted.before=5", "null", "__debezium_unavailable_value", "\u2028😀", strings.Repeat("\x00", index.MaxIDBytes),
}

func randomWrite(g fieldmodel.Generator, keyed bool) index.Row {
	row := index.Row{ID: awkwardIDs[g.IntN(len(awkwardIDs))], Kind: []index.Kind{index.Put, index.Patch, index.Delete, index.ConditionalDelete}[g.IntN(4)]}
	switch {
	case row.Kind == index.ConditionalDelete:
		row.Before = []int64{0, 5, math.MaxInt64}[g.IntN(3)]
		return row
	case row.Kind == index.Delete:
		return row
	case keyed:
		row.Kind = index.Put
	}
	if g.IntN(2) == 0 {
		row.Vector = []float32{g.Float32(), float32(g.IntN(3))}
	}
	row.NoVector, row.Fields = row.Vector == nil && row.Kind == index.Put, map[string]any{}
	if g.IntN(2) == 0 {
		row.Fields = g.Row(g.IntN(g.Rows))
	}
	for _, name := range []string{"embedding", "tenant", "id_", "op", "after", "__deleted", "number", ""} {
		if g.IntN(3) == 0 {
			row.Fields[name] = []any{[]any{1.5, 2.5}, "d", true, int64(1)}[g.IntN(4)]
		} else if g.IntN(4) == 0 && row.Kind == index.Patch {
			row.Fields[name] = nil
		}
	}
	return row
}

func clientOf(t message.Topic) arrowio.Topic {
	return arrowio.Topic{Schema: t.Schema, Columns: arrowio.Columns{ID: t.IDColumn, Vector: t.VectorColumn}, Keyed: t.Keyed}
}

func TestWhatAClientWritesComesBackTheSame(t *testing.T) {
	for seed := range 4 * len(idColumns) {
		g := fieldmodel.Generator{Rand: rand.New(rand.NewPCG(uint64(seed), 25)), Rows: 150}
		topic := message.Topic{Schema: plane, IDColumn: idColumns[seed/4], VectorColumn: []string{"", "e"}[seed/2%2], Keyed: seed%2 == 1}
		var want, got []index.Row
		for range g.Rows {
			want = append(want, randomWrite(g, topic.Keyed))
			must.OK(t, clientOf(topic).CheckRow(want[len(want)-1]))
		}
		for d := message.NewDecoder(topic); len(got) < len(want); {
			key, value, n, err := clientOf(topic).Encode(want[len(got):], []int{0, 0, 20_000}[g.IntN(3)])
			must.OK(t, err)
			rows, rejects := d.Decode(message.Message{Key: message.Payload{Bytes: key}, Value: message.Payload{Bytes: value}})
			if len(rows) != n || rejects != nil {
				t.Fatalf("%+v: %d of %d rows under the key %q, and %+v", topic, len(rows), n, key, rejects)
			}
			got = append(got, rows...)
		}
		if diff := cmp.Diff(want, got, cmpopts.IgnoreTypes(index.Version{}), cmpopts.EquateEmpty()); diff != "" {
			t.Fatalf("%+v (-want +got):\n%s", topic, diff)
		}
	}
}

func TestAPatchHasNoRoomForAVector(t *testing.T) {
	put := index.Row{ID: "doc-1", Vector: slices.Repeat([]float32{0.1}, 1536), Fields: map[string]any{"price": 1.5}}
	patch := index.Row{ID: put.ID, Kind: index.Patch, Fields: put.Fields}
	size := func(rows ...index.Row) int {
		_, value, _, err := arrowio.Topic{}.Encode(rows, 1<<20)
		must.OK(t, err)
		return len(value)
	}
	if alone, beside := size(patch), size(put, patch)-size(put); 5*max(alone, beside) > size(put) {
		t.Errorf("a put takes %d bytes, and a patch %d alone and %d beside it", size(put), alone, beside)
	}
}

func FuzzKey(f *testing.F) {
	for i, k := range keys {
		f.Add(k.key, uint8(i))
	}
	for _, id := range awkwardIDs {
		for i := range idColumns {
			f.Add(id, uint8(i))
		}
	}
	f.Fuzz(func(t *testing.T, text string, choice uint8) {
		topic := message.Topic{Schema: plane, IDColumn: idColumns[int(choice)%len(idColumns)]}
		tombstone := func(key []byte) ([]index.Row, []message.Reject) {
			return message.NewDecoder(topic).Decode(message.Message{Key: message.Payload{Bytes: key}})
		}
		if rows, rejects := tombstone([]byte(text)); len(rows)+len(rejects) != 1 {
			t.Fatalf("a tombstone gave %s", show(rows, rejects))
		}
		if plane.CheckRow(index.Row{ID: text, Kind: index.Delete}) != nil {
			return
		}
		key := jsonfile.Key(text, topic.IDColumn)
		if rows, rejects := tombstone(key); len(rows) != 1 || rows[0].ID != text {
			t.Fatalf("the id %q has the key %q, which gave %q", text, key, show(rows, rejects))
		}
	})
}

func FuzzDecode(f *testing.F) {
	for _, s := range slices.Concat(kindStories, withheldStories, keyStories, mongoStories()[:3], arrowStories()) {
		for _, step := range s.steps {
			f.Add(step.key, step.value, s.topic.IDColumn, strings.Join(s.topic.Exclude, ","), s.topic.Keyed)
		}
	}
	f.Fuzz(func(t *testing.T, key, value, idColumn, exclude string, keyed bool) {
		topic := message.Topic{Schema: plane, IDColumn: idColumn, Keyed: keyed}
		if exclude != "" {
			topic.Exclude = strings.Split(exclude, ",")
		}
		m := message.Message{Key: payload(key), Value: payload(value)}
		rows, rejects := message.NewDecoder(topic).Decode(m)
		shown := show(rows, rejects)
		if !bytes.Equal(m.Key.Bytes, []byte(key)) || !bytes.Equal(m.Value.Bytes, []byte(value)) {
			t.Fatal("the message was changed")
		}
		clear(m.Key.Bytes)
		clear(m.Value.Bytes)
		if show(rows, rejects) != shown {
			t.Fatalf("%s shares memory with its message", shown)
		}
		if keyed && (len(rows) > 1 || len(rows)+len(rejects) == 0) {
			t.Fatalf("a keyed message gave %q", shown)
		}
		for i, row := range rows {
			must.OK(t, plane.CheckRow(row))
			if i > 0 && row.Version.Row <= rows[i-1].Version.Row {
				t.Fatalf("the rows of %s are not numbered in order", shown)
			}
			reported := slices.ContainsFunc(rejects, func(r message.Reject) bool { return r.Cause == message.Withheld && r.ID == row.ID })
			if row.Doubts == index.Withheld && !reported {
				t.Fatalf("%s takes out a row, and does not say so", shown)
			}
		}
	})
}
