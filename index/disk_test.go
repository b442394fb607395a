package index_test

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

var diskSchema = index.Schema{Dim: 96, Metric: index.Cosine}

// diskRows returns rows whose originals and fields are large enough to be left on disk, from 3,000 on.
func diskRows(from, to int, seed uint64) index.Rows {
	rows := make(index.Rows, to-from)
	for i, v := range synth.New(diskSchema.Dim, 1).Take(to + int(seed))[from+int(seed):] {
		n := from + i
		rows[i] = index.Row{ID: "row number " + strconv.Itoa(n), Vector: v, Version: index.Version{Stamp: int64(seed)},
			Fields: map[string]any{"n": int64(n), "text": fmt.Sprintf("<%d %s>", n, strings.Repeat("x", n%700))}}
	}
	return rows
}

// roughGraph is quick to build, and these tests do not judge recall.
var roughGraph = build.Options{Trees: 1, Degree: 8}

// diskFiles returns a whole file and a delta, which replaces some of its rows.
var diskFiles = sync.OnceValue(func() (files [2][]byte) {
	var whole, delta bytes.Buffer
	must.Get(0, build.Write(context.Background(), &whole, diskSchema, diskRows(0, 7000, 0), roughGraph))
	x := must.Get(index.New(diskSchema, must.Get(index.Load(whole.Bytes()))))
	must.Get(0, x.Apply(diskRows(6500, 9500, 1)))
	if kept := must.Get(build.Update(context.Background(), &delta, diskSchema, x.Table(), build.Options{})); kept != 1 {
		panic("the update made no delta")
	}
	return [2][]byte{whole.Bytes(), delta.Bytes()}
})

func openAll(t *testing.T, schema index.Schema, open func(string) (*index.File, error), files ...[]byte) (*index.Index, []string) {
	t.Helper()
	var opened []*index.File
	var paths []string
	for _, data := range files {
		path := filepath.Join(t.TempDir(), "file")
		must.OK(t, os.WriteFile(path, data, 0o600))
		f, err := open(path)
		must.OK(t, err)
		t.Cleanup(func() { must.OK(t, f.Close()) })
		opened, paths = append(opened, f), append(paths, path)
	}
	s := must.Get(index.Join(opened...))
	t.Cleanup(func() { must.OK(t, s.Close()) })
	return must.Get(index.New(schema, s)), paths
}

// asFormat1 returns a whole file as format 1 wrote it.
func asFormat1(data []byte) []byte {
	format := section.Format{Magic: "CAIRNIDX", Version: 1}
	f := must.Get(section.Format{Magic: format.Magic, Version: 3}.Parse(data, func(string) bool { return true }))
	var out bytes.Buffer
	w := format.NewWriter(&out)
	for name := range strings.FieldsSeq("meta model word0 bias0 first0 word1 bias1 first1 twins graph walk originals id-slots id-text id-hash versions fields") {
		w.Add(name, f.Section(name))
	}
	must.Get(0, w.Close())
	return out.Bytes()
}

func TestFilesOnDiskAnswerAsMappedOnesDo(t *testing.T) {
	t.Parallel()
	files := diskFiles()
	for name, files := range map[string][][]byte{"whole": files[:1], "with a delta": files[:], "format 1": {asFormat1(files[0])}} {
		t.Run(name, func(t *testing.T) {
			mapped, _ := openAll(t, diskSchema, index.OpenFile, files...)
			onDisk, paths := openAll(t, diskSchema, index.OpenFileOnDisk, files...)
			if 3*onDisk.Footprint() > mapped.Footprint() {
				t.Errorf("it keeps %d bytes of %d in memory", onDisk.Footprint(), mapped.Footprint())
			}
			filter := must.Get(index.ParseFilter([]byte(`{"n": {"$lt": 3000}, "text": {"$gt": "<2"}}`)))
			for i, r := range diskRows(0, 60, 20000) {
				q := index.Query{K: 1 + i, Exact: i%10 == 0, Fields: []string{"text"}}
				if i%3 == 0 {
					q.Filter = filter
				}
				if i%2 == 0 {
					evict(t, paths...)
				}
				if got, want := must.Get(onDisk.Search(t.Context(), r.Vector, q)), must.Get(mapped.Search(t.Context(), r.Vector, q)); !reflect.DeepEqual(got, want) {
					t.Fatalf("query %d: got %v, want %v", i, got, want)
				}
			}
			if !reflect.DeepEqual(tableRows(diskSchema.Dim, onDisk.Table()), tableRows(diskSchema.Dim, mapped.Table())) {
				t.Error("the tables differ")
			}
		})
	}
}

// Wherever a bit flips, an open or a read fails, or else the answer is right.
func TestDamageOnDiskNeverChangesAnAnswer(t *testing.T) {
	t.Parallel()
	data, rng := diskFiles()[0], rand.New(rand.NewPCG(2, 2))
	sound, _ := openAll(t, diskSchema, index.OpenFile, data)
	want, path := tableRows(diskSchema.Dim, sound.Table()), filepath.Join(t.TempDir(), "file")
	query := index.Query{Exact: true, Filter: must.Get(index.ParseFilter([]byte(`{"n": {"$gte": 0}, "text": {"$gt": ""}}`)))}
	vector := want["row number 0"].Vector
	must.OK(t, os.WriteFile(path, data, 0o600))
	writable := must.Get(os.OpenFile(path, os.O_WRONLY, 0))
	defer writable.Close()
	var atOpen, atSearch, atLookup int
	for range 40 {
		at := rng.IntN(len(data))
		must.Get(writable.WriteAt([]byte{data[at] ^ 1<<rng.IntN(8)}, int64(at)))
		if f, err := index.OpenFileOnDisk(path); err != nil {
			must.Be(t, err, index.ErrCorrupt)
			atOpen++
		} else {
			x := must.Get(index.New(diskSchema, must.Get(index.Join(f))))
			if _, err = x.Search(t.Context(), vector, query); err != nil {
				atSearch++
			} else if err = lookUpAll(t, x, want); err != nil {
				atLookup++
			}
			must.Be(t, err, index.ErrCorrupt, path)
			must.Be(t, f.Damage(), index.ErrCorrupt)
			must.OK(t, f.Close())
		}
		must.Get(writable.WriteAt(data[at:at+1], int64(at)))
	}
	if min(atOpen, atSearch, atLookup) == 0 {
		t.Errorf("damage was found %d times by opening, %d by a search and %d by a look-up", atOpen, atSearch, atLookup)
	}
}

func lookUpAll(t *testing.T, x *index.Index, want map[string]index.Row) error {
	for id, row := range want {
		if got, _, err := x.Lookup(id); err != nil {
			return err
		} else if !reflect.DeepEqual(got, row) {
			t.Fatalf("got %v, want %v", got, row)
		}
	}
	return nil
}

func TestABuildFailsOnDamageThatItRead(t *testing.T) {
	data := bytes.Clone(diskFiles()[0])
	data[bytes.Index(data, section.Bytes(diskRows(5, 6, 0)[0].Vector))] ^= 1
	x, _ := openAll(t, diskSchema, index.OpenFileOnDisk, data)
	must.Be(t, build.Write(t.Context(), new(bytes.Buffer), diskSchema, x.Table(), roughGraph), index.ErrCorrupt, "originals")
}

func TestATailThatSpillsIsTheSameTail(t *testing.T) {
	t.Parallel()
	const limit = 1 << 20
	base := must.Get(index.Load(diskFiles()[0]))
	plain := must.Get(index.New(diskSchema, base))
	spilled := must.Get(index.Options{Memory: index.NewMemory(limit, t.TempDir())}.New(diskSchema, base))
	defer spilled.Close()
	query := index.Query{Fields: []string{"text"}, Filter: must.Get(index.ParseFilter([]byte(`{"n": {"$gt": 7500}}`)))}
	for round := range uint64(4) { // each replaces the last, so the tail is compacted too
		rows := diskRows(5000, 17000, 1+round)
		for i := int(round); i < len(rows); i += 3 {
			rows[i] = index.Row{ID: rows[i].ID, Version: rows[i].Version, Kind: index.Delete}
		}
		before, want := spilled.Table(), tableRows(diskSchema.Dim, plain.Table())
		must.OK(t, plain.Apply(rows))
		must.OK(t, spilled.Apply(rows))
		runtime.GC()
		if !reflect.DeepEqual(tableRows(diskSchema.Dim, before), want) {
			t.Fatalf("round %d: an earlier table differs", round)
		}
		for _, r := range diskRows(0, 10, 30000) {
			if !reflect.DeepEqual(must.Get(spilled.Search(t.Context(), r.Vector, query)), must.Get(plain.Search(t.Context(), r.Vector, query))) {
				t.Fatalf("round %d: the hits differ", round)
			}
		}
	}
	tailOf := func(x *index.Index) int64 { return x.Footprint() - base.Info().Bytes }
	if spilled.Stats() != plain.Stats() || tailOf(spilled) > 3*limit || tailOf(plain) < 8*limit {
		t.Errorf("%+v in %d bytes; without a limit %+v in %d", spilled.Stats(), tailOf(spilled), plain.Stats(), tailOf(plain))
	}
}

func TestATailThatCannotSpillHoldsBackAndLosesNothing(t *testing.T) {
	blocked := filepath.Join(t.TempDir(), "cache")
	must.OK(t, os.WriteFile(blocked, nil, 0o600))
	x, rows := must.Get(index.Options{Memory: index.NewMemory(1, blocked)}.New(diskSchema, nil)), diskRows(0, 3000, 0)
	defer x.Close()
	must.Say(t, x.Apply(rows), "cannot go to disk")
	if n := x.Stats().Rows; n == 0 || n == len(rows) || recall(t, x, index.Cosine, rows[:n], [][]float32{rows[0].Vector}, index.Query{K: 5}) < 1 {
		t.Fatalf("it serves %d rows", n)
	}
	must.OK(t, os.Remove(blocked))
	must.OK(t, x.Apply(rows))
	if !reflect.DeepEqual(tableRows(diskSchema.Dim, x.Table()), tableRows(diskSchema.Dim, rows)) {
		t.Error("the rows differ")
	}
}
