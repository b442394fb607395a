package index_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestOpenRefusesDamageByName(t *testing.T) {
	schema := index.Schema{Dim: 3}
	good, path := snapshotBytes(t, schema, numbered(synth.New(3, 1).Take(50))), filepath.Join(t.TempDir(), "part")
	flipped, newer := bytes.Clone(good), bytes.Clone(good)
	flipped[len(good)/3]++
	newer[8]++
	for _, c := range []struct {
		data []byte
		want error
	}{{good, nil}, {nil, index.ErrCorrupt}, {good[:len(good)-1], index.ErrCorrupt}, {flipped, index.ErrCorrupt}, {newer, index.ErrNewerFormat}} {
		if err := os.WriteFile(path, c.data, 0o600); err != nil {
			t.Fatal(err)
		}
		s, err := index.Open(path)
		if !errors.Is(err, c.want) || err != nil && !strings.Contains(err.Error(), path) {
			t.Fatalf("got %v, want %v", err, c.want)
		}
		if err == nil {
			if _, err := index.New(index.Schema{Dim: 4}, s); err == nil || s.Info().Rows != 50 || s.Close() != nil {
				t.Errorf("wrong schema gave %v; info %+v", err, s.Info())
			}
		}
	}
}

// reseal makes a container's checksums match its bytes, so that damage reaches the code behind them.
func reseal(data []byte) {
	le, table := binary.LittleEndian, crc32.MakeTable(crc32.Castagnoli)
	if len(data) < 20 {
		return
	}
	trailer := len(data) - 8
	start := trailer - 40*int(le.Uint32(data[trailer:]))
	if start < 12 {
		return
	}
	for at, from := start, uint64(12); at < trailer; at += 40 {
		offset, length := le.Uint64(data[at+16:]), le.Uint64(data[at+24:])
		if offset < from || offset > uint64(start) || length > uint64(start)-offset {
			return
		}
		if bytes.HasPrefix(data[at:], []byte("model")) {
			reseal(data[offset : offset+length])
		}
		le.PutUint32(data[at+32:], crc32.Checksum(data[from:offset+length], table))
		from = offset + length
	}
	le.PutUint32(data[trailer+4:], crc32.Update(crc32.Checksum(data[:12], table), table, data[start:trailer+4]))
}

// FuzzSnapshot patches real snapshots and repairs their checksums. Whatever Load accepts must be safe
// to use.
func FuzzSnapshot(f *testing.F) {
	schema, source := index.Schema{Dim: 6}, synth.New(6, 1)
	vectors := source.Take(1100)
	rows := append(numbered(append(vectors, vectors[:5]...)), index.Row{ID: "a deleted row", Kind: index.Delete})
	originals := [][]byte{snapshotBytes(f, schema, rows), snapshotBytes(f, schema, rows[1090:])}
	later, filter := numbered(source.Take(1100)), must.Get(index.ParseFilter([]byte(`{"n": {"$gt": 500}}`)))
	for which, data := range originals {
		f.Add(uint8(which), uint32(0), []byte{}, uint32(0), byte(0))
		for at := 64; at < len(data); at += 64 + at/4&^63 {
			f.Add(uint8(which), uint32(at), []byte{0xff, 0x7f}, uint32(at+7), byte(1))
		}
	}
	f.Fuzz(func(t *testing.T, which uint8, at uint32, patch []byte, other uint32, add byte) {
		data := bytes.Clone(originals[which%2])
		copy(data[int(at)%len(data):], patch)
		data[int(other)%len(data)] += add
		reseal(data)
		s, err := index.Load(data)
		if err != nil {
			if !errors.Is(err, index.ErrCorrupt) && !errors.Is(err, index.ErrNewerFormat) {
				t.Fatalf("unclassified error: %v", err)
			}
			return
		}
		x, err := index.New(schema, s)
		if err != nil {
			return
		}
		for _, batch := range []index.Rows{nil, later[:1+1099*(int(which)/128)]} {
			if err := x.Apply(batch); err != nil {
				t.Fatal(err)
			}
			for _, q := range []index.Query{{}, {Beam: 12}, {Exact: true}, {Filter: filter, Fields: []string{"n"}}} {
				if hits := must.Get(x.Search(t.Context(), vectors[0], q)); len(hits) > index.DefaultK {
					t.Fatalf("%d hits", len(hits))
				}
			}
		}
		x.Lookup("7")
		for table, i := x.Table(), 0; i < table.Len(); i += 97 {
			table.Row(i)
		}
	})
}
