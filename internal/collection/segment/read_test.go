package segment

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/objectstore"
)

// storedSegment is one segment in a store, which is read as that of a collection of four shards.
type storedSegment struct {
	*os.File
	store objectstore.Store
	key   string
	data  []byte
}

// storeSegment writes a segment that is divided into some number of shards.
func storeSegment(t *testing.T, shards, rows int) storedSegment {
	writer, batch, dir := sample, NewBatch(shards, 0), t.TempDir()
	writer.Shards = shards
	for i := range rows {
		version := index.Version{Stamp: 1, Offset: sample.First, Row: int32(i)}
		must.OK(t, batch.Add(&index.Row{ID: fmt.Sprint(i), Vector: []float32{float32(i), 0.1, 0}, Version: version}))
	}
	s := storedSegment{store: must.Get(objectstore.Open(dir, objectstore.Config{})), key: sample.Key, data: must.Get(writer.Encode(sampleEnd, batch))}
	must.OK(t, s.store.Create(t.Context(), s.key, s.data))
	s.File = must.Get(os.OpenFile(filepath.Join(dir, s.key), os.O_WRONLY, 0))
	t.Cleanup(func() { s.Close() })
	return s
}

func (s storedSegment) read(t *testing.T, shards ...int) (*Segment, error) {
	reader := sample
	reader.Shards = 4
	return reader.Read(t.Context(), s.store, shards)
}

// breakingStore breaks off the body of every range after its first bytes.
type breakingStore struct {
	objectstore.Store
	after int64
}

func (s breakingStore) GetRange(ctx context.Context, key string, offset, length int64) (io.ReadCloser, error) {
	body, err := s.Store.GetRange(ctx, key, offset, length)
	return struct {
		io.Reader
		io.Closer
	}{io.MultiReader(io.LimitReader(body, s.after), iotest.ErrReader(io.ErrUnexpectedEOF)), body}, err
}

func TestARangeThatBreaksOffIsNotTakenForDamage(t *testing.T) {
	s := storeSegment(t, 4, 1000)
	want, sound := must.Get(s.read(t)), s.store
	for _, after := range []int64{0, 100, 3000} {
		s.store = breakingStore{sound, after}
		if got := must.Get(s.read(t, 3)); !bytes.Equal(got.Records[3], want.Records[3]) || must.Get(want.ReadEnd(t.Context(), s.store)) != sampleEnd {
			t.Errorf("broken off after %d bytes, it read %d", after, len(got.Records[3]))
		}
	}
}

func TestAReaderOfSomeShardsGetsWhatAReaderOfAllDoes(t *testing.T) {
	for _, rows := range []int{0, 1, 80, 200, 1000} {
		s := storeSegment(t, 4, rows)
		whole := must.Get(s.read(t))
		for _, shards := range [][]int{{0}, {3}, {1, 2}, {3, 0}, {0, 1, 3}} {
			got := must.Get(s.read(t, shards...))
			for shard, want := range whole.Records {
				if !wanted(shards, shard) {
					want = nil
				}
				if got.End != sampleEnd || !bytes.Equal(got.Records[shard], want) {
					t.Errorf("%d rows, reading %v: shard %d has %d bytes, want %d", rows, shards, shard, len(got.Records[shard]), len(want))
				}
			}
		}
	}
}

func TestEveryDamagedByteThatOneShardUsesIsRefusedByName(t *testing.T) {
	const shard = 3 // its section lies past what the first request fetches
	s := storeSegment(t, 4, 200)
	good := must.Get(s.read(t, shard))
	if good.file != nil {
		t.Fatal("the segment was read whole")
	}
	start := bytes.Index(s.data, good.Records[shard])
	end := start + len(good.Records[shard])
	refused := func(err error) bool {
		return (errors.Is(err, index.ErrCorrupt) || errors.Is(err, index.ErrNewerFormat)) && strings.Contains(err.Error(), s.key)
	}
	for i, b := range s.data {
		must.Get(s.WriteAt([]byte{b ^ 4}, int64(i)))
		got, err := s.read(t, shard)
		must.Get(s.WriteAt([]byte{b}, int64(i)))
		in := func(offset, length int) bool { return i >= offset && i < offset+length }
		if in(len(format.Magic), 4) || in(headOffset, headSize) || in(Position{}.directoryOffset(), directorySize(4)) || in(start, end-start) {
			if !refused(err) {
				t.Fatalf("byte %d: %v", i, err)
			}
		} else if err != nil || got.End != sampleEnd || !bytes.Equal(got.Records[shard], good.Records[shard]) {
			t.Fatalf("byte %d is not the shard's, and changed what it read: %v", i, err)
		}
	}
	for size := end - 1; size >= 0; size -= 7 {
		must.OK(t, s.Truncate(int64(size)))
		if _, err := s.read(t, shard); !refused(err) {
			t.Fatalf("cut to %d bytes: %v", size, err)
		}
	}
}

func TestASegmentWithAnotherShardCountIsRefused(t *testing.T) {
	for _, shards := range []int{2, 8, 512} { // the last has a directory longer than the first request
		for _, rows := range []int{1, 1000} {
			s := storeSegment(t, shards, rows)
			for _, reading := range [][]int{nil, {1}} {
				_, err := s.read(t, reading...)
				must.Be(t, err, index.ErrNewerFormat, s.key, fmt.Sprintf("%d shards", shards))
			}
		}
	}
}
