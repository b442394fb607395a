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

// A write is one put or delete of an id.
type write struct {
	seq    int64     // unique, and stored in the row
	vector []float32 // nil for a delete

	partition int32
	end       int64 // its receipt's offset there, or 0 until it is acknowledged
}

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

// begin records a write that is about to be sent.
func (m *model) begin(id string, vector []float32, partition int32) *write {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.seq++
	w := &write{seq: m.seq, vector: vector, partition: partition}
	m.history[id] = append(m.history[id], w)
	return w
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

// live counts the ids whose last write is a put.
func (m *model) live() (n int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, writes := range m.history {
		if writes[len(writes)-1].vector != nil {
			n++
		}
	}
	return n
}

var (
	errLost     = errors.New("lost")
	errRevived  = errors.New("revived")
	errStale    = errors.New("stale")
	errDoubled  = errors.New("doubled")
	errInvented = errors.New("invented")
)

// A sighting is a row in a reply.
type sighting struct {
	id      string
	seq     int64
	matches func(written []float32) bool // whether the reply fits that vector
}

// check judges a reply that claims to reflect offsets. Each row must be the last
// write before them or a later one, and each of the ids in asked that is not
// among the rows must be deleted by such a write, or not yet written.
func (m *model) check(after, offsets client.Offsets, asked []string, rows []sighting) error {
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
		case i < 0 || writes[i].vector == nil || !row.matches(writes[i].vector):
			fault = errInvented
		case i < floor && writes[floor].vector == nil:
			fault = errRevived
		case i < floor:
			fault = errStale
		default:
			continue
		}
		return fmt.Errorf("%w: write %d at %v; %s", fault, row.seq, offsets, m.describe(row.id))
	}
	for _, id := range asked {
		floor := m.floor(id, offsets)
		if !seen[id] && floor >= 0 && !slices.ContainsFunc(m.history[id][floor:], func(w *write) bool { return w.vector == nil }) {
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
		text += fmt.Sprintf(" {%d delete=%t in partition %d before offset %d}", w.seq, w.vector == nil, w.partition, w.end)
	}
	return text
}

func TestModelNamesEachViolation(t *testing.T) {
	m := newModel()
	at := func(offset int64) client.Offsets { return client.Offsets{partitionOf("a"): offset} }
	for i, vector := range [][]float32{{1}, {2}, nil, {4}} {
		m.begin("a", vector, partitionOf("a"))
		if err := m.acknowledge([]string{"a"}, client.Receipt{Offsets: at(int64(i + 1))}); err != nil {
			t.Fatal(err)
		}
	}
	m.begin("a", []float32{5}, partitionOf("a")) // in flight
	row := func(seq int64, value float32) sighting {
		return sighting{"a", seq, func(v []float32) bool { return v[0] == value }}
	}
	for i, c := range []struct {
		after, offset int64
		rows          []sighting
		want          error
	}{
		{0, 0, nil, nil},
		{2, 2, []sighting{row(2, 2)}, nil},
		{2, 2, nil, nil}, // ahead of what it claims
		{4, 4, []sighting{row(5, 5)}, nil},
		{4, 4, nil, errLost},
		{2, 1, []sighting{row(1, 1)}, errStale},
		{0, 2, []sighting{row(1, 1)}, errStale},
		{3, 3, []sighting{row(2, 2)}, errRevived},
		{4, 4, []sighting{row(4, 4), row(4, 4)}, errDoubled},
		{4, 4, []sighting{row(4, 2)}, errInvented},
		{4, 4, []sighting{row(9, 9)}, errInvented},
	} {
		if err := m.check(at(c.after), at(c.offset), []string{"a"}, c.rows); !errors.Is(err, c.want) {
			t.Errorf("case %d: got %v, want %v", i, err, c.want)
		}
	}
}
