// Package index searches rows by distance.
package index

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"math"
	"os"
	"slices"
	"sync"

	"github.com/cairn-search/cairn/internal/section"
)

// Errors that Open and Load wrap.
var (
	ErrCorrupt     = section.ErrCorrupt
	ErrNewerFormat = section.ErrNewer
)

type Snapshot struct {
	Meta Info
	All  []Row
}

func Open(path string) (*Snapshot, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	return Load(data)
}

func Load(data []byte) (*Snapshot, error) {
	s := new(Snapshot)
	if err := json.Unmarshal(data, s); err != nil {
		return nil, section.Corrupt("%v", err)
	}
	return s, nil
}
func (s *Snapshot) Close() error  { return nil }
func (s *Snapshot) Info() Info    { return s.Meta }
func (s *Snapshot) Model() *Model { return nil }

type Model struct{}

var errNotYet = errors.New("this index only scans, without models or filters")

func (m *Model) ID() uint64                     { return 0 }
func (m *Model) Encode([]float32) Key           { return Key{} }
func (m *Model) MarshalBinary() ([]byte, error) { return nil, errNotYet }
func LoadModel([]byte) (*Model, error)          { return nil, errNotYet }

type Filter struct{}

func ParseFilter([]byte) (*Filter, error) { return nil, errNotYet }

type Index struct {
	mu     sync.RWMutex
	schema Schema
	rows   map[string]Row
	tail   map[string]bool
}

func New(schema Schema, base *Snapshot) (*Index, error) {
	x := &Index{schema: schema, rows: map[string]Row{}, tail: map[string]bool{}}
	if base != nil {
		for _, r := range base.All {
			x.rows[r.ID] = r
		}
	}
	return x, schema.Check()
}

func (x *Index) Apply(rows []Row) error {
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, r := range rows {
		if old, ok := x.rows[r.ID]; !ok || r.Version.Compare(old.Version) >= 0 {
			r.Vector = slices.Clone(r.Vector)
			x.rows[r.ID], x.tail[r.ID] = r, true
		}
	}
	return nil
}

func (x *Index) Get(id string) (Row, bool) {
	x.mu.RLock()
	defer x.mu.RUnlock()
	r, ok := x.rows[id]
	return r, ok && !r.Deleted
}

func (x *Index) Table() Table {
	x.mu.RLock()
	defer x.mu.RUnlock()
	return Rows(slices.Collect(maps.Values(x.rows)))
}

func (x *Index) Stats() (s Stats) {
	x.mu.RLock()
	defer x.mu.RUnlock()
	for id, r := range x.rows {
		if !r.Deleted {
			s.Rows++
		}
		if x.tail[id] && r.Deleted {
			s.TailDeletes++
		} else if x.tail[id] {
			s.TailRows++
		}
	}
	return s
}

func (x *Index) Search(_ context.Context, v []float32, q Query) ([]Hit, error) {
	if err := errors.Join(q.Check(), x.schema.CheckVector(v)); err != nil {
		return nil, err
	}
	var hits []Hit
	for _, r := range x.Table().(Rows) {
		if r.Deleted {
			continue
		}
		var l2, l1, dot, aa, bb float64
		for i := range v {
			a, b := float64(v[i]), float64(r.Vector[i])
			l2, l1, dot, aa, bb = l2+(a-b)*(a-b), l1+math.Abs(a-b), dot+a*b, aa+a*a, bb+b*b
		}
		d := [...]float64{l2, 1 - dot/math.Sqrt(aa*bb), -dot, l1}[x.schema.Metric]
		if q.MaxDistance == nil || d <= *q.MaxDistance {
			hits = append(hits, Hit{ID: r.ID, Distance: d})
		}
	}
	slices.SortFunc(hits, CompareHits)
	if q.K == 0 {
		q.K = DefaultK
	}
	return hits[:min(len(hits), q.K)], nil
}
