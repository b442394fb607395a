package chaos

import (
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"sync"
	"testing"

	"github.com/cairn-search/cairn/client"
)

const partitions = 3

// A write is one put, patch or delete of an id, with the row that it leaves.
type write struct {
	seq    int64 // unique, and stored in the row
	patch  bool
	live   bool
	vector []float32

	partition int32
	end       int64 // its receipt's offset there, or 0 until it is acknowledged
}

// These are the rows that each kind of read must find.
func anyRow(w *write) bool        { return w.live }
func withVector(w *write) bool    { return w.live && w.vector != nil }
func withoutVector(w *write) bool { return w.live && w.vector == nil }

// model records every write. Each id has one writer, which waits for an
// acknowledgement before it goes on, so an id's history is in the order that must win.
type model struct {
	mu      sync.Mutex
	seq     int64
	history map[string][]*write
	acked   client.Receipt
}

func newModel() *model { return &model{history: map[string][]*write{}} }

func partitionOf(id string) int32 { return int32(crc32.ChecksumIEEE([]byte(id)) % partitions) }

// begin records a write that is about to be sent, and returns its number.
func (m *model) begin(row client.Row, partition int32) int64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.seq++
	w := &write{seq: m.seq, patch: row.Kind == client.Patch, live: row.Kind == client.Put, vector: row.Vector, partition: partition}
	if earlier := m.history[row.ID]; w.patch && len(earlier) > 0 {
		old := earlier[len(earlier)-1]
		if w.live = old.live; w.vector == nil {
			w.vector = old.vector
		}
	}
	m.history[row.ID] = append(m.history[row.ID], w)
	return w.seq
}

// last returns an id's latest write, which is not live if it has had none.
func (m *model) last(id string) write {
	m.mu.Lock()
	defer m.mu.Unlock()
	if writes := m.history[id]; len(writes) > 0 {
		return *writes[len(writes)-1]
	}
	return write{}
}

// acknowledge records the receipt for all begun writes to these ids.
func (m *model) acknowledge(ids []string, receipt client.Receipt) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, id := range ids {
		for _, w := range slices.Backward(m.history[id]) {
			if w.end != 0 {
				break
			}
			w.end = receipt.Offsets[w.partition]
			if w.end == 0 {
				return fmt.Errorf("receipt %v leaves out the partition of %s", receipt, id)
			}
		}
	}
	m.acked.Merge(receipt)
	return nil
}

// receipt covers every write acknowledged so far.
func (m *model) receipt() client.Receipt {
	m.mu.Lock()
	defer m.mu.Unlock()
	r := client.Receipt{}
	r.Merge(m.acked)
	return r
}

// count counts the ids whose last write leaves such a row.
func (m *model) count(such func(*write) bool) (n int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, writes := range m.history {
		if such(writes[len(writes)-1]) {
			n++
		}
	}
	return n
}

var (
	errLost      = errors.New("lost")
	errLostPatch = errors.New("patch lost")
	errRevived   = errors.New("revived")
	errStale     = errors.New("stale")
	errDoubled   = errors.New("doubled")
	errInvented  = errors.New("invented")
)

// A sighting is a row in a reply.
type sighting struct {
	id      string
	seq     int64
	matches func(written []float32) bool // whether the reply fits that vector
}

// check judges a reply that claims to reflect offsets. Each row must be the last
// write before them or a later one, and each of the ids in asked that is not
// among the rows must be left by such a write with no row that the read finds, or not yet written.
func (m *model) check(after, offsets client.Offsets, asked []string, finds func(*write) bool, rows []sighting) error {
	if !offsets.Covers(after) {
		return fmt.Errorf("%w: asked for %v and got %v", errStale, after, offsets)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	seen := make(map[string]bool, len(rows))
	for _, row := range rows {
		if seen[row.id] {
			return fmt.Errorf("%w: %s", errDoubled, row.id)
		}
		seen[row.id] = true
		writes, floor := m.history[row.id], m.floor(row.id, offsets)
		i := slices.IndexFunc(writes, func(w *write) bool { return w.seq == row.seq })
		var fault error
		switch {
		case i >= 0 && !writes[max(i, floor)].live:
			fault = errRevived
		case i < 0 || !finds(writes[i]) || !row.matches(writes[i].vector):
			fault = errInvented
		case i < floor && writes[floor].patch:
			fault = errLostPatch
		case i < floor:
			fault = errStale
		default:
			continue
		}
		return fmt.Errorf("%w: write %d at %v; %s", fault, row.seq, offsets, m.describe(row.id))
	}
	for _, id := range asked {
		floor := m.floor(id, offsets)
		if !seen[id] && floor >= 0 && !slices.ContainsFunc(m.history[id][floor:], func(w *write) bool { return !finds(w) }) {
			return fmt.Errorf("%w: at %v; %s", errLost, offsets, m.describe(id))
		}
	}
	return nil
}

// floor returns the index of the last write to id that offsets cover, or -1.
func (m *model) floor(id string, offsets client.Offsets) int {
	for i, w := range slices.Backward(m.history[id]) {
		if w.end != 0 && w.end <= offsets[w.partition] {
			return i
		}
	}
	return -1
}

func (m *model) describe(id string) string {
	text := id + " has the last writes"
	writes := m.history[id]
	for _, w := range writes[max(0, len(writes)-8):] {
		text += fmt.Sprintf(" {%d patch=%t live=%t vector=%t in partition %d before offset %d}", w.seq, w.patch, w.live, w.vector != nil, w.partition, w.end)
	}
	return text
}

func TestModelNamesEachViolation(t *testing.T) {
	m := newModel()
	at := func(offset int64) client.Offsets { return client.Offsets{partitionOf("a"): offset} }
	for i, w := range []client.Row{
		1: {Vector: []float32{1}}, 2: {Vector: []float32{2}}, 3: {Kind: client.Delete}, 4: {Kind: client.Patch, Vector: []float32{4}},
		5: {NoVector: true}, 6: {Kind: client.Patch, Vector: []float32{6}}, 7: {Kind: client.Patch}, 8: {Vector: []float32{8}},
	}[1:] {
		w.ID = "a"
		if m.begin(w, partitionOf("a")) == 8 {
			break // it is in flight
		}
		if err := m.acknowledge([]string{"a"}, client.Receipt{Offsets: at(int64(i + 1))}); err != nil {
			t.Fatal(err)
		}
	}
	row := func(seq int64, vector ...float32) []sighting {
		return []sighting{{"a", seq, func(v []float32) bool { return slices.Equal(v, vector) }}}
	}
	for i, c := range []struct {
		after, offset int64
		finds         func(*write) bool
		rows          []sighting
		want          error
	}{
		{0, 0, anyRow, nil, nil},
		{2, 2, anyRow, row(2, 2), nil},
		{2, 2, anyRow, nil, nil}, // ahead of what it claims
		{7, 7, anyRow, row(8, 8), nil},
		{7, 7, anyRow, row(7, 6), nil},
		{5, 5, anyRow, row(5), nil},
		{5, 5, withVector, nil, nil},
		{5, 5, anyRow, nil, errLost},
		{6, 6, withVector, nil, errLost},
		{6, 6, withoutVector, row(5), errLostPatch},
		{7, 7, anyRow, row(6, 6), errLostPatch},
		{2, 1, anyRow, row(1, 1), errStale},
		{0, 2, anyRow, row(1, 1), errStale},
		{3, 3, anyRow, row(2, 2), errRevived},
		{3, 3, anyRow, row(4, 4), errRevived},
		{7, 7, anyRow, slices.Repeat(row(7, 6), 2), errDoubled},
		{7, 7, anyRow, row(7), errInvented},
		{5, 5, withVector, row(5), errInvented},
		{7, 7, anyRow, row(9, 9), errInvented},
	} {
		if err := m.check(at(c.after), at(c.offset), []string{"a"}, c.finds, c.rows); !errors.Is(err, c.want) {
			t.Errorf("case %d: got %v, want %v", i, err, c.want)
		}
	}
}
