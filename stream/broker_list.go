package stream

import (
	"maps"
	"slices"
	"sync"
)

// brokerList is the brokers that a client knows of.
type brokerList struct {
	// The seeds are never forgotten, as every broker may come back elsewhere.
	seeds []string

	mu      sync.Mutex
	order   []string        // the seeds and the listed, with those that failed last
	listed  map[string]bool // by the cluster
	changes int             // of listed
}

func newBrokerList(seeds []string) *brokerList {
	return &brokerList{seeds: seeds, order: slices.Clone(seeds)}
}

// inOrder returns the brokers, those most likely to answer first.
func (r *brokerList) inOrder() []string {
	r.mu.Lock()
	defer r.mu.Unlock()
	listed := slices.DeleteFunc(slices.Clone(r.order), func(addr string) bool { return !r.listed[addr] })
	others := slices.DeleteFunc(slices.Clone(r.order), func(addr string) bool { return r.listed[addr] })
	return append(listed, others...)
}

// demote moves addr to the back of the brokers to ask.
func (r *brokerList) demote(addr string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if i := slices.Index(r.order, addr); i >= 0 {
		r.order = append(slices.Delete(r.order, i, i+1), addr)
	}
}

// learn takes in the brokers that the views list.
func (r *brokerList) learn(views []brokerView) {
	r.mu.Lock()
	defer r.mu.Unlock()
	listed := map[string]bool{}
	for _, view := range views {
		for _, addr := range view.brokers {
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
func (r *brokerList) version() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.changes
}
