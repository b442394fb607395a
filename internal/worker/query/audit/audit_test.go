package audit

import (
	"context"
	"log/slog"
	"math"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// A query of the model is three numbers.
const (
	needs    = iota // the effort at which it misses one neighbour in twenty
	hardness        // what its trace says
	serial          // makes it distinct
)

// scans is the need of a query that is answered by a scan.
const scans = -100

// missRate halves with each step of effort.
func missRate(need, effort float64) float64 { return min(0.05*math.Exp2(need-effort), 1) }

// model has a row at each whole distance. A query finds each by chance, and what it finds at one
// effort it also finds at a higher.
type model struct{}

func (model) Search(_ context.Context, vector []float32, q index.Query) (hits []index.Hit, _ error) {
	rng := rand.New(rand.NewPCG(uint64(vector[serial]), 1))
	for rank := range kOf(&q) {
		if rng.Float64() >= missRate(float64(vector[needs]), q.Effort) {
			hits = append(hits, index.Hit{Distance: float64(rank)})
		}
	}
	*q.Trace = index.Trace{Approximate: vector[needs] != scans, Hardness: float64(vector[hardness])}
	return hits, nil
}

func (model) Scan(_ context.Context, _ [][]float32, queries []index.Query) (results [][]index.Hit, _ error) {
	for _, q := range queries {
		hits := make([]index.Hit, kOf(&q))
		for rank := range hits {
			hits[rank].Distance = float64(rank)
		}
		results = append(results, hits)
	}
	return results, nil
}

// rig audits each search at once, on a clock of its own.
type rig struct {
	*Ledger
	t      *testing.T
	now    time.Time
	serial float32
}

func newRig(t *testing.T) *rig {
	return &rig{Ledger: NewAuditor(1, slog.Default()).NewLedger(model{}, 1), t: t, now: time.Now()}
}

// minute spreads some searches over a minute, of the kinds in turn. A kind is a need and a hardness.
func (r *rig) minute(searches int, q index.Query, kinds ...[2]float32) {
	for i := range searches {
		kind := kinds[i%len(kinds)]
		r.serial++
		r.now = r.now.Add(time.Minute / time.Duration(searches))
		r.ask([]float32{kind[needs], kind[hardness], r.serial}, q)
	}
}

func (r *rig) ask(vector []float32, q index.Query) {
	q.Effort = r.Effort(&q)
	r.Record(vector, &q, 0)
	samples, _ := r.auditor.dequeue().take(batch)
	must.OK(r.t, r.audit(r.t.Context(), samples, r.now))
}

// expect checks the true recall that a query of some need now gets.
func (r *rig) expect(q index.Query, need, low, high float64) {
	r.t.Helper()
	if got := 1 - missRate(need, r.Effort(&q)); got < low || got > high {
		r.t.Errorf("k=%d, target %g: an effort of %.2f for a need of %g gives %.3f, want %g to %g",
			kOf(&q), targetOf(&q), r.Effort(&q), need, got, low, high)
	}
}

func TestEffortFollowsTheQueriesUpAndDown(t *testing.T) {
	for _, k := range []int{1, 10, 100} {
		for _, target := range []float64{0.9, 0.95, 0.99} {
			r, q := newRig(t), index.Query{K: k, Recall: target}
			for _, need := range []float64{2, -3, 0.5, -2.5} {
				r.minute(500, q, [2]float32{float32(need)})
				most := target + (1-target)/3
				if k == 1 { // whose recall varies too much to cut it fine
					most = 1
				}
				r.expect(q, need, target-tolerance, most)
			}
		}
	}
}

func TestFewAuditsKeepTheirEffortAndStillSeeAChange(t *testing.T) {
	r, q := newRig(t), index.Query{}
	for range 10 {
		r.minute(20, q, [2]float32{-3})
	}
	r.expect(q, -3, 0.94, 0.98)
	r.minute(40, q, [2]float32{2})
	r.expect(q, 2, 0.94, 1)
}

func TestAPauseForgetsNothing(t *testing.T) {
	r := newRig(t)
	r.minute(600, index.Query{}, [2]float32{-3})
	r.now = r.now.Add(10 * time.Minute)
	r.ask([]float32{-3, 0, 0}, index.Query{})
	if _, queries := r.LiveRecall(); queries < 400 {
		t.Errorf("%d audits are left", queries)
	}
}

func TestClassesAreKeptApart(t *testing.T) {
	r := newRig(t)
	classes := []index.Query{{}, {K: 1}, {K: 100}, {Recall: 0.9}, {Recall: 0.99}, {Filter: must.Get(index.ParseFilter([]byte(`{"a": 1}`)))}}
	for i, q := range classes {
		for _, untouched := range classes[i:] {
			if effort := r.Effort(&untouched); effort != 0 {
				t.Errorf("%+v has an effort of %g before any audit of it", untouched, effort)
			}
		}
		r.minute(100, q, [2]float32{3})
		r.expect(q, 3, targetOf(&q)-2*tolerance, 1)
	}
	if r.Effort(&index.Query{K: 12, Recall: 0.955}) != r.Effort(&classes[0]) {
		t.Error("a query that is nearly the same has another effort")
	}
}

func TestEasyQueriesDoNotHideHardOnesMixedWithThem(t *testing.T) {
	for _, hard := range []float32{0, 1} {
		r := newRig(t)
		r.minute(1000, index.Query{}, [2]float32{1, hard}, [2]float32{-4, 1 - hard})
		r.expect(index.Query{}, 1, 0.95, 0.97)
	}
}

func TestScansDoNotLowerTheEffortOfWalks(t *testing.T) {
	r := newRig(t)
	r.minute(500, index.Query{}, [2]float32{scans})
	if recall, queries := r.LiveRecall(); recall != 1 || queries == 0 || r.Effort(&index.Query{}) != 0 {
		t.Errorf("recall %g in %d, and an effort of %g", recall, queries, r.Effort(&index.Query{}))
	}
	r.minute(800, index.Query{}, [2]float32{scans}, [2]float32{scans}, [2]float32{scans}, [2]float32{1})
	r.expect(index.Query{}, 1, 0.94, 0.98)
}

func TestOneQueryRepeatedProvesNothing(t *testing.T) {
	r := newRig(t)
	for range 300 {
		r.ask([]float32{-20, 0, 1}, index.Query{})
	}
	if effort := r.Effort(&index.Query{}); effort != 0 {
		t.Errorf("the effort is %g", effort)
	}
}

func TestLiveRecallIsWhatTheDefaultTargetGot(t *testing.T) {
	r := newRig(t)
	r.minute(300, index.Query{Recall: 0.5}, [2]float32{4})
	if _, queries := r.LiveRecall(); queries != 0 {
		t.Errorf("%d searches at another target count", queries)
	}
	r.minute(1000, index.Query{}, [2]float32{2})
	if recall, queries := r.LiveRecall(); math.Abs(recall-0.953) > 0.01 || queries < 800 || queries > 850 {
		t.Errorf("recall %.3f in %d searches, want about 0.953 in those of the last 50 s", recall, queries)
	}
}

func TestATargetThatStaysMissedIsAProblem(t *testing.T) {
	r := newRig(t)
	for i, step := range []struct {
		need float32
		want string
	}{{5, ""}, {5, ""}, {highestEffort + 2, ""}, {highestEffort + 2, "k=10 ask for a recall of 0.95, and audits show that they get 0.8"}, {0, ""}} {
		r.minute(300, index.Query{}, [2]float32{step.need})
		if got := strings.Join(r.Problems(), "\n"); !strings.Contains(got, step.want) || (got == "") != (step.want == "") {
			t.Errorf("minute %d: got %q, want %q", i, got, step.want)
		}
	}
}

func TestRankWeightsAgreeWithDealingRowsToShards(t *testing.T) {
	const k, deals = 10, 20000
	rng := rand.New(rand.NewPCG(1, 1))
	for _, held := range []float64{0.25, 0.5, 1} {
		var counted [k]float64
		for range deals {
			own := 0
			for range k {
				if rng.Float64() < held {
					counted[own]++
					own++
				}
			}
		}
		for rank, weight := range rankWeights(k, held) {
			if want := counted[rank] / deals; !(math.Abs(weight-want) < 0.015) {
				t.Errorf("holding %g, rank %d weighs %.3f, want %.3f", held, rank, weight, want)
			}
		}
	}
}

func TestWaitingSearchesAreBoundedAndFavourNoPlaceInABatch(t *testing.T) {
	r := newRig(t)
	vector, firsts := make([]float32, 3), 0
	for range 2000 {
		for place := range 10 {
			vector[serial] = float32(place)
			r.Record(vector, &index.Query{}, 0)
		}
		if taken, _ := r.take(1); taken[0].vector[serial] == 0 {
			firsts++
		}
	}
	if firsts < 150 || firsts > 250 {
		t.Errorf("%d of 2,000 audits were of the first in a batch of ten", firsts)
	}
	const filterBytes = 100 << 10
	for i := range 5000 {
		r.Record(make([]float32, 1+i), &index.Query{K: 1 + i%500, Recall: 0.5 + float64(i%49)/100}, i%2*filterBytes)
		if r.pendingBytes > 2*maxPendingBytes+filterExpansion*filterBytes+4*index.MaxDim {
			t.Fatalf("%d bytes wait", r.pendingBytes)
		}
	}
	for more := true; more; {
		_, more = r.take(batch)
	}
	if r.pendingBytes != 0 {
		t.Errorf("%d bytes are left", r.pendingBytes)
	}
}

func TestTheAuditorServesEveryLedgerAndOutlastsAPanic(t *testing.T) {
	a := NewAuditor(1, slog.New(slog.DiscardHandler))
	broken := a.NewLedger(nil, 1) // whose every audit panics
	sound := []*Ledger{a.NewLedger(model{}, 1), a.NewLedger(model{}, 1)}
	for i := range 20 {
		for _, l := range append(sound, broken) {
			l.Record([]float32{0, 0, float32(i)}, &index.Query{}, 0)
		}
	}
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		a.Run(ctx)
	}()
	for _, l := range sound {
		must.Eventually(t, "all 20 are audited", func() bool {
			_, queries := l.LiveRecall()
			return queries == 20
		})
	}
	cancel()
	<-ended
}

// BenchmarkRecord is what auditing adds to every search.
func BenchmarkRecord(b *testing.B) {
	l, vector, q := NewAuditor(1, slog.Default()).NewLedger(model{}, 1), make([]float32, 384), new(index.Query)
	for b.Loop() {
		q.Effort = l.Effort(q)
		l.Record(vector, q, 0)
	}
}

func TestRestKeepsTheEffortAndLittleElse(t *testing.T) {
	r, q := newRig(t), index.Query{}
	r.minute(500, q, [2]float32{-3})
	learnt := r.Effort(&q)
	r.Record([]float32{-3, 0, 0}, &q, 0)
	r.Rest()
	waiting, _ := r.auditor.dequeue().take(batch)
	if _, kept := r.LiveRecall(); len(waiting) > 0 || kept > fewestKept {
		t.Errorf("%d searches wait, and %d audits are kept", len(waiting), kept)
	}
	r.minute(5, q, [2]float32{-3})
	if got := r.Effort(&q); got != learnt || got >= 0 {
		t.Errorf("the effort went from %.2f to %.2f", learnt, got)
	}
	r.minute(100, q, [2]float32{2}) // a miss is not waited out
	r.expect(q, 2, index.DefaultRecall-tolerance, 1)
}
