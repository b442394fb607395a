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

// A query of the model is two numbers.
const (
	needs  = iota // the effort at which it misses one neighbour in twenty
	serial        // makes it distinct
)

// missRate halves with each step of effort.
func missRate(need, effort float64) float64 { return min(0.05*math.Exp2(need-effort), 1) }

// model has a row at each whole distance, and a query finds each by chance.
type model struct{}

func (model) Search(_ context.Context, vector []float32, q index.Query) (hits []index.Hit, _ error) {
	rng := rand.New(rand.NewPCG(uint64(vector[serial]), 1))
	for rank := range kOf(&q) {
		if q.Thorough || rng.Float64() >= missRate(float64(vector[needs]), q.Tune(vector, index.Shape{})) {
			hits = append(hits, index.Hit{Distance: float64(rank)})
		}
	}
	return hits, nil
}

// rig audits when it is told to, and not in the background.
type rig struct {
	*Ledger
	t      *testing.T
	serial float32
}

func newRig(t *testing.T) *rig {
	return &rig{Ledger: NewAuditor(1, slog.Default()).NewLedger(model{}, 1), t: t}
}

// load is searches of one kind.
type load struct {
	index.Query
	index.Shape
	need float32
}

var easy = load{Shape: index.Shape{Contrast: 0.6, Lead: 1}, need: -4}

// ask makes n searches, and returns the effort that the last one got.
func (r *rig) ask(n int, l load) (effort float64) {
	for range n {
		r.serial++
		effort = r.tuner(l.Query, true, 0)([]float32{l.need, r.serial}, l.Shape)
	}
	return effort
}

func (r *rig) auditNext() {
	if s, ok := r.take(); ok {
		must.OK(r.t, r.audit(r.t.Context(), s, time.Now()))
	}
}

// serve audits each of n searches.
func (r *rig) serve(n int, l load) {
	for range n {
		r.ask(1, l)
		r.auditNext()
	}
}

func TestARareKindThatMissesIsRaisedAndNamedAndNoOtherIs(t *testing.T) {
	for name, rare := range map[string]load{
		"like":             {Query: index.Query{Exclude: []string{"a"}}, Shape: easy.Shape},
		"group_by":         {Query: index.Query{GroupBy: "doc"}, Shape: easy.Shape},
		"page_after":       {Query: index.Query{PageAfter: &index.Hit{}}, Shape: easy.Shape},
		"filter":           {Query: index.Query{Filter: must.Get(index.ParseFilter([]byte(`{"n": 1}`)))}, Shape: easy.Shape},
		"k 31 to 300":      {Query: index.Query{K: 100}, Shape: easy.Shape},
		"target near 0.99": {Query: index.Query{Recall: 0.99}, Shape: easy.Shape},
		"very hard":        {Shape: index.Shape{Contrast: 0.1, Lead: 1}},
		"near a row":       {Shape: index.Shape{Contrast: 0.6, Lead: 0.3}},
	} {
		r := newRig(t)
		rare.need = 1.7
		for range 2000 { // one search in fifty is rare, and one in twenty-five can be audited
			r.ask(49, easy)
			r.ask(1, rare)
			r.auditNext()
			r.auditNext()
		}
		if got := 1 - missRate(1.7, r.ask(1, rare)); got < targetOf(&rare.Query)-0.015 || r.ask(1, easy) != 0 {
			t.Errorf("%s gets %.3f, and easy searches an effort of %g", name, got, r.ask(1, easy))
		}
		found, problems := r.Report()
		if len(found.Raised) != 1 || !strings.Contains(found.Raised[0].Kind, name) || found.WorstRecall.Kind != found.Raised[0].Kind || problems != nil {
			t.Errorf("%s: got %+v, the worst %+v, and %q", name, found, found.WorstRecall, problems)
		}
	}
}

func TestNothingLowersAnEffort(t *testing.T) {
	r, hard := newRig(t), easy
	hard.need = 2
	r.serve(500, hard)
	raised := r.ask(1, hard)
	r.serve(2000, easy)
	r.ask(5, easy)
	r.Sleep()
	if found, _ := r.Report(); r.pendingBytes > 0 || found.LiveRecall.Queries > fewestToJudge {
		t.Errorf("at rest, %d bytes wait and %d audits are kept", r.pendingBytes, found.LiveRecall.Queries)
	}
	if got := r.ask(1, hard); got != raised || raised == 0 {
		t.Errorf("the effort went from %g to %g", raised, got)
	}
}

func TestChanceDoesNotRaiseAKindThatMeetsItsTarget(t *testing.T) {
	for _, k := range []int{1, 10, 100} {
		r, l := newRig(t), load{Query: index.Query{K: k}, need: -0.2}
		r.serve(5000, l)
		if r.ask(1, l) != 0 {
			t.Errorf("k=%d was raised", k)
		}
	}
}

func TestOneQueryRepeatedProvesNothing(t *testing.T) {
	r := newRig(t)
	for range 500 {
		if effort := r.tuner(index.Query{}, true, 0)([]float32{4, 1}, index.Shape{}); effort != 0 {
			t.Fatalf("the effort is %g", effort)
		}
		r.auditNext()
	}
}

func TestLiveRecallWeighsTheKindsOfTheDefaultTargetByTheirSearches(t *testing.T) {
	r := newRig(t)
	r.serve(200, load{need: -0.3})
	r.serve(200, load{Query: index.Query{Recall: 0.5}, need: 3})
	r.serve(200, easy)
	r.ask(1600, easy)
	want := 1 - 0.1*missRate(-0.3, 0) - 0.9*missRate(-4, 0)
	if found, _ := r.Report(); math.Abs(found.LiveRecall.Recall-want) > 0.003 || found.LiveRecall.Queries != 400 {
		t.Errorf("got %+v, want %.3f in 400", found.LiveRecall, want)
	}
}

func TestATargetThatIsMissedAtTheHighestEffortIsAProblem(t *testing.T) {
	r := newRig(t)
	r.serve(500, load{need: highestEffort + 3})
	if _, problems := r.Report(); len(problems) != 1 || !strings.Contains(problems[0], "a recall of 0.95, and audits show that they get 0.6") {
		t.Errorf("got %q", problems)
	}
	r.serve(windowSize, load{})
	if _, problems := r.Report(); problems != nil {
		t.Errorf("once the target is met: %q", problems)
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
	tune, firsts := r.tuner(index.Query{}, true, 0), 0
	for range 2000 {
		for place := range 10 {
			tune([]float32{0, float32(place)}, index.Shape{})
		}
		if s, _ := r.take(); s.vector[serial] == 0 {
			firsts++
		}
	}
	if firsts < 130 || firsts > 270 {
		t.Errorf("%d of 2,000 audits were of the first in a batch of ten", firsts)
	}
	const filterBytes = 100 << 10
	for i := range 5000 {
		r.tuner(index.Query{K: 1 + i%500, Recall: 0.5 + float64(i%49)/100}, true, i%2*filterBytes)(make([]float32, 1+i), index.Shape{})
		if r.pendingBytes > 2*maxPendingBytes+filterExpansion*filterBytes+4*index.MaxDim {
			t.Fatalf("%d bytes wait", r.pendingBytes)
		}
	}
	for more := true; more; {
		_, more = r.take()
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
			l.tuner(index.Query{}, true, 0)([]float32{-4, float32(i)}, index.Shape{})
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
			found, _ := l.Report()
			return found.LiveRecall.Queries == 20
		})
	}
	cancel()
	<-ended
}
