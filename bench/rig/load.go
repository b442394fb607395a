package rig

import (
	"encoding/json"
	"fmt"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/benchkit"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// Shape is a way to send queries.
type Shape struct {
	Batch   int // queries in a request
	Callers int // requests in flight
}

func (s Shape) String() string { return fmt.Sprintf("%d × %d", s.Callers, s.Batch) }

// The usual shapes. The last two keep every core busy. A batch is large enough that the round trip hardly counts, and
// at 4,096 dimensions still fits a NATS message.
var (
	OneAtATime = Shape{1, 1}
	Singles    = Shape{1, 16 * runtime.NumCPU()}
	Batches    = Shape{32, 2 * runtime.NumCPU()}
	Shapes     = []Shape{OneAtATime, Singles, Batches}
)

// Searches describe a [Load]. They ask for the default k.
type Searches struct {
	Shape
	Collection string
	Queries    [][]float32
	Beam       int // zero for the default recall
	Fields     []string
	// Workers are those whose usage counts.
	Workers []*Worker
}

// Load is callers that each send one search after another. Its requests are encoded beforehand, and a timed reply
// is not decoded, so that the callers take little of the cores that they share with the workers.
type Load struct {
	Searches
	rig      *Rig
	requests [][]byte

	sent  int
	rates []float64 // of each turn
	used  Usage
}

// NewLoad encodes the requests of a load.
func (r *Rig) NewLoad(s Searches) *Load {
	l := &Load{Searches: s, rig: r}
	for first := 0; first < len(s.Queries); first += s.Batch {
		request := struct {
			Vector  []byte   `json:"vector,omitempty"`
			Vectors [][]byte `json:"vectors,omitempty"`
			Beam    int      `json:"beam,omitempty"`
			Fields  []string `json:"fields,omitempty"`
		}{Beam: s.Beam, Fields: s.Fields}
		for i := range s.Batch { // the last batch is filled up from the first queries
			request.Vectors = append(request.Vectors, section.Bytes(s.Queries[(first+i)%len(s.Queries)]))
		}
		if s.Batch == 1 {
			request.Vector, request.Vectors = request.Vectors[0], nil
		}
		l.requests = append(l.requests, Must(json.Marshal(request)))
	}
	return l
}

// Send sends the nth request, going round them. It does not retry, and a refusal is an error, so it never counts as work.
func (l *Load) Send(n int) ([]byte, error) {
	reply, err := l.rig.NATS.Request(protocol.Subject(l.Collection, protocol.OpSearch), l.requests[n%len(l.requests)], teststack.Patience)
	if err != nil {
		return nil, err
	}
	if refused := protocol.ErrorOf(reply); refused != nil {
		return nil, refused
	}
	return reply.Data, nil
}

// Recall sends each request once, untimed, and scores the replies.
func (l *Load) Recall(truth []benchkit.Truth) float64 {
	var results []client.Result
	for n := range l.requests {
		Check(l.rig.Ctx.Err())
		var reply client.SearchReply
		Check(json.Unmarshal(Must(l.Send(n)), &reply))
		results = append(results, reply.Results...)
	}
	if len(results) != len(l.requests)*l.Batch {
		Failf("%d results for %d queries", len(results), len(l.requests)*l.Batch)
	}
	var score benchkit.Score
	for i := range l.Queries {
		if err := AddResult(&score, truth[i], index.DefaultK, results[i]); err != nil {
			Failf("query %d: %w", i, err)
		}
		if l.Fields != nil && len(results[i].Hits[0].Fields) == 0 {
			Failf("query %d: the fields did not come back", i)
		}
	}
	return score.Recall()
}

// AddResult scores a worker's result. One that failed, or has too few hits, is an error.
func AddResult(score *benchkit.Score, truth benchkit.Truth, k int, result client.Result) error {
	if result.Error != nil {
		return result.Error
	}
	found := make([]int32, len(result.Hits))
	for i, hit := range result.Hits {
		found[i] = benchkit.RowNumber(hit.ID)
	}
	score.Add(truth, k, found)
	if score.Short > 0 {
		return fmt.Errorf("only %d hits for k=%d", len(found), k)
	}
	return nil
}

// NarrowestBeam returns the least beam that gives some searches the default recall.
func (r *Rig) NarrowestBeam(s Searches, truth []benchkit.Truth) int {
	_, beam, err := benchkit.BracketBeam(func(beam int) (float64, error) {
		s.Beam = beam
		return r.NewLoad(s).Recall(truth), nil
	})
	return Must(beam, err)
}

// Turn runs the load for some time. Each caller sends at least one request.
func (l *Load) Turn(length time.Duration) {
	before := UsageOf(l.Workers...)
	var sent atomic.Int64
	start := time.Now()
	l.rig.InParallel(l.Callers, l.Callers, func(int) {
		for more := true; more; more = l.rig.Ctx.Err() == nil && time.Since(start) < length {
			Must(l.Send(l.sent + int(sent.Add(1))))
		}
	})
	l.rates = append(l.rates, float64(int(sent.Load())*l.Batch)/time.Since(start).Seconds())
	l.sent += int(sent.Load())
	after := UsageOf(l.Workers...)
	l.used.CPU += after.CPU - before.CPU
	l.used.Reads += after.Reads - before.Reads
}

// InTurns alternates some loads, so that a slow spell of the machine costs them all alike. The order is reversed after
// each round, so that none always goes first.
func InTurns(turns int, length time.Duration, loads ...*Load) {
	loads = slices.Clone(loads)
	for range turns {
		for _, l := range loads {
			l.Turn(length)
		}
		slices.Reverse(loads)
	}
}

// QPS is the queries a second of the median turn.
func (l *Load) QPS() float64 { return Quantile(l.rates, 0.5) }

// CPUMicros is the workers' CPU time for each query, over all turns.
func (l *Load) CPUMicros() float64 { return 1e6 * l.used.CPU.Seconds() / float64(l.sent*l.Batch) }

// Reads is the workers' read calls for each query, over all turns.
func (l *Load) Reads() float64 { return float64(l.used.Reads) / float64(l.sent*l.Batch) }
