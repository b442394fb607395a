package main

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"github.com/cairn-search/cairn/bench/internal/usage"
	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/internal/testkit/benchset"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// A batch is large enough that the round trip hardly counts, and at 4,096 dimensions still fits a NATS message.
const queriesPerBatch = 32

// servingReport is what the memory benchmark finds out about query workers. Its maps are by variant.
type servingReport struct {
	Recall       map[string]float64        `json:"recall,omitempty"` // of a new worker, at the default target
	Resident     map[string]residentResult `json:"resident,omitempty"`
	Beam         int                       `json:"beam"`
	RecallAtBeam map[string]float64        `json:"recall_at_beam,omitempty"`
	Throughput   []throughputResult        `json:"throughput,omitempty"`
	Reads        []readsResult             `json:"reads,omitempty"`
}

// residentResult is a worker with default settings, after many different queries.
type residentResult struct {
	Queries  int     `json:"queries"`
	BatchQPS float64 `json:"batch_qps"`
	usage.Memory
	// Share is the resident memory over the size of the floats.
	Share float64 `json:"share"`
}

func (r residentResult) String() string {
	return fmt.Sprintf("after %d different queries at %.0f a second, %.1f MiB resident, %.3f of the floats; %.1f MiB anonymous; %.1f MiB resident at the peak",
		r.Queries, r.BatchQPS, mib(r.Resident), r.Share, mib(r.Anonymous), mib(r.PeakResident))
}

// shape is a way to send queries.
type shape struct {
	Batch   int `json:"queries_per_request"`
	Callers int `json:"requests_in_flight"`
}

func (s shape) String() string {
	return fmt.Sprintf("%2d a request, %2d in flight", s.Batch, s.Callers)
}

// shapes are one request at a time, and then enough single queries or batches to keep every core busy.
func shapes() []shape {
	return []shape{{1, 1}, {1, callersPerCore * runtime.NumCPU()}, {queriesPerBatch, 2 * runtime.NumCPU()}}
}

type throughputResult struct {
	shape
	Variant string  `json:"variant"`
	QPS     float64 `json:"qps"`
	// CPUMicros is the worker's processor time for each query, which leaves out NATS and the callers.
	CPUMicros float64 `json:"cpu_microseconds"`
}

// server is a running query worker, with the one collection that it serves.
type server struct {
	*teststack.Process
	collection string
	cacheDir   string
}

// served returns the variants whose snapshots are searched, with the one under test first.
func (m *memoryRun) served() []*variant {
	if m.baseline == nil {
		return []*variant{m.limited}
	}
	return []*variant{m.limited, m.baseline}
}

// serve starts a variant's query worker on its own snapshot, since it may not know another's format.
func (m *memoryRun) serve(ctx context.Context, v *variant, args ...string) (server, error) {
	s := server{collection: v.collection, cacheDir: m.path(v.Name + "-cache")}
	if m.queryMemory != "" && v != m.baseline {
		args = append(args, "--memory", m.queryMemory)
	}
	err := m.using(v.bin, func() (err error) {
		s.Process, err = m.startQuery(ctx, s.collection, append(args, "--cache-dir", s.cacheDir)...)
		return err
	})
	if err != nil {
		return s, err
	}
	return s, m.checkBuilt(ctx, s.collection, len(m.data.rows))
}

// checkBuilt fails unless the snapshot that is served has all of the rows.
func (r *rig) checkBuilt(ctx context.Context, name string, rows int) error {
	status, err := r.client.Status(ctx, name, client.Receipt{})
	if err == nil && (status.Rows != rows || status.TailRows != 0) {
		err = fmt.Errorf("%s has %d rows, of which %d are not in the snapshot: want %d and 0", name, status.Rows, status.TailRows, rows)
	}
	return err
}

func (m *memoryRun) measureServing(ctx context.Context) error {
	truth, err := m.data.truth()
	if err != nil {
		return err
	}
	fmt.Println("\nA query worker with default settings, from an empty cache")
	m.Recall, m.Resident = map[string]float64{}, map[string]residentResult{}
	for _, v := range m.served() {
		if err := m.measureResident(ctx, v, truth); err != nil {
			return fmt.Errorf("%s: %w", v.Name, err)
		}
	}

	slog.Info("measuring throughput")
	servers := make([]server, len(m.served()))
	for i, v := range m.served() {
		if servers[i], err = m.serve(ctx, v, "--audit-share", "0"); err != nil {
			return err
		}
	}
	if err := m.chooseBeam(ctx, truth); err != nil {
		return err
	}
	for _, shape := range shapes() {
		if err := m.compareThroughput(ctx, servers, shape); err != nil {
			return err
		}
	}
	if m.Reads, err = m.measureReads(ctx, servers[0], m.Beam); err != nil {
		return err
	}
	return m.stopWorkers()
}

func (m *memoryRun) measureResident(ctx context.Context, v *variant, t *truth) error {
	s, err := m.serve(ctx, v)
	if err != nil {
		return err
	}
	recall, err := m.recallOf(ctx, s.collection, t, client.Query{})
	if err != nil {
		return err
	}
	fmt.Printf("  %-9s recall %v\n", v.Name, recall)
	result, err := m.residentAfter(ctx, s, m.distinct, m.FloatBytes)
	if err != nil {
		return err
	}
	m.Recall[v.Name], m.Resident[v.Name] = recall.Recall, result
	fmt.Printf("  %-9s %v\n", v.Name, result)
	return m.stopWorkers()
}

// residentAfter reads a worker's memory after some different queries. A set's own queries are too few to
// reach every part of the index, so these are rows from all over the set.
func (r *rig) residentAfter(ctx context.Context, s server, distinct int, floats int64) (result residentResult, err error) {
	vectors := make([][]float32, min(distinct, len(r.data.rows)))
	for i := range vectors {
		vectors[i] = r.data.rows[i*len(r.data.rows)/len(vectors)].Vector
	}
	start := time.Now()
	if _, err := r.client.Search(ctx, s.collection, client.Query{Vectors: vectors, K: k}); err != nil {
		return result, err
	}
	result.BatchQPS = float64(len(vectors)) / time.Since(start).Seconds()
	result.Memory, err = usage.MemoryOf(s.PID())
	result.Queries, result.Share = len(vectors), float64(result.Resident)/float64(floats)
	return result, err
}

// chooseBeam fixes the effort for every worker, and shows that it gives them a like recall.
func (m *memoryRun) chooseBeam(ctx context.Context, t *truth) (err error) {
	recallAt := func(v *variant, beam int) (float64, error) {
		result, err := m.recallOf(ctx, v.collection, t, client.Query{Beam: beam})
		return result.Recall, err
	}
	if m.Beam = m.beam; m.Beam == 0 {
		_, m.Beam, err = benchset.BracketBeam(func(beam int) (float64, error) { return recallAt(m.limited, beam) })
		if err != nil {
			return err
		}
	}
	fmt.Printf("\nThroughput at beam %d, without audits and with the originals in the page cache\n", m.Beam)
	m.RecallAtBeam = map[string]float64{}
	for _, v := range m.served() {
		if m.RecallAtBeam[v.Name], err = recallAt(v, m.Beam); err != nil {
			return err
		}
		fmt.Printf("  %-9s recall %.4f\n", v.Name, m.RecallAtBeam[v.Name])
	}
	return nil
}

func (m *memoryRun) compareThroughput(ctx context.Context, servers []server, shape shape) error {
	bodies, err := m.data.bodies(shape.Batch, k, m.Beam)
	if err != nil {
		return err
	}
	loads := make([]*load, len(servers))
	requests := make([]atomic.Int64, len(servers)) // with those of the warm-up, as the processor time is
	cpuBefore := make([]time.Duration, len(servers))
	for i, s := range servers {
		search := m.searcher(s.collection, bodies)
		loads[i] = &load{callers: shape.Callers, call: func(n int) error {
			requests[i].Add(1)
			return search(n)
		}}
		if cpuBefore[i], err = usage.CPUOf(s.PID()); err != nil {
			return err
		}
	}
	if err := m.takeTurns(ctx, loads...); err != nil {
		return err
	}
	fmt.Printf("  %v:", shape)
	for i, v := range m.served() {
		cpu, err := usage.CPUOf(servers[i].PID())
		if err != nil {
			return err
		}
		result := throughputResult{shape: shape, Variant: v.Name, QPS: loads[i].rate() * float64(shape.Batch)}
		result.CPUMicros = float64((cpu - cpuBefore[i]).Microseconds()) / float64(requests[i].Load()*int64(shape.Batch))
		m.Throughput = append(m.Throughput, result)
		fmt.Printf("  %s %6.0f queries/s, %4.0f µs of CPU each;", v.Name, result.QPS, result.CPUMicros)
	}
	if m.baseline != nil {
		fmt.Printf("  ratio %.2f", loads[0].rate()/loads[1].rate())
	}
	fmt.Println()
	return nil
}

// bodies encodes the set's queries as requests of batch queries each. A beam of zero asks for the default recall.
func (d *dataset) bodies(batch, hits, beam int) (bodies [][]byte, _ error) {
	// The last batch is filled up from the first queries.
	queries := slices.Repeat(d.queries, 1+batch)
	for first := 0; first < len(d.queries); first += batch {
		var vectors [][]byte
		for _, q := range queries[first : first+batch] {
			vectors = append(vectors, section.Bytes(q))
		}
		request := map[string]any{"vectors": vectors, "k": hits}
		if batch == 1 {
			request = map[string]any{"vector": vectors[0], "k": hits}
		}
		if beam > 0 {
			request["beam"] = beam
		}
		body, err := json.Marshal(request)
		if err != nil {
			return nil, err
		}
		bodies = append(bodies, body)
	}
	return bodies, nil
}

// searcher returns a function that sends the nth of some requests, going round them.
func (r *rig) searcher(name string, bodies [][]byte) func(n int) error {
	subject := protocol.Subject(name, protocol.OpSearch)
	return func(n int) error {
		_, err := r.request(subject, bodies[n%len(bodies)])
		return err
	}
}
