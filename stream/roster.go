package stream

import (
	"maps"
	"slices"
	"sync"
)

// roster is the brokers that a client knows of.
type roster struct {
	// The seeds are never forgotten, as every broker may come back elsewhere.
	seeds []string

	mu      sync.Mutex
	order   []string        // the seeds and the listed, with those that failed last
	listed  map[string]bool // by the cluster
	changes int             // of listed
}

func newRoster(seeds []string) *roster { return &roster{seeds: seeds, order: slices.Clone(seeds)} }

// inOrder returns the brokers, those most likely to answer first.
func (r *roster) inOrder() []string {
	r.mu.Lock()
	defer r.mu.Unlock()
	var listed, others []string
	for _, addr := range r.order {
		if r.listed[addr] {
			listed = append(listed, addr)
		} else {
			others = append(others, addr)
		}
	}
	return append(listed, others...)
}

// demote moves addr to the back of the brokers to ask.
func (r *roster) demote(addr string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if i := slices.Index(r.order, addr); i >= 0 {
		r.order = append(slices.Delete(r.order, i, i+1), addr)
	}
}

// learn takes in the brokers that the reports list.
func (r *roster) learn(reports []report) {
	r.mu.Lock()
	defer r.mu.Unlock()
	listed := map[string]bool{}
	for _, report := range reports {
		for _, addr := range report.brokers {
			listed[addr] = true
			if !slices.Contains(r.order, addr) {
				r.order = append(r.order, addr)
			}
		}
	}
	if !maps.Equal(listed, r.listed) {
		r.listed = listed
		r.changes++
	}
	r.order = slices.DeleteFunc(r.order, func(addr string) bool { return !listed[addr] && !slices.Contains(r.seeds, addr) })
}

// version changes whenever a broker joins or leaves.
func (r *roster) version() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.changes
}
