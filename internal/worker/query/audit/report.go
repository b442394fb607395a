package audit

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/protocol"
)

const (
	// staleAge is when a kind's audits no longer say anything about what users get.
	staleAge = time.Hour
	// problemAge ends a problem once nobody makes such searches any more.
	problemAge = 10 * time.Minute
)

// Report returns what the audits show, and describes each kind that misses its target at the highest effort.
func (l *Ledger) Report() (found protocol.Audits, problems []string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	var searches float64
	worst := math.Inf(1)
	for kind, a := range l.accounts {
		s, age := summarise(a.window), time.Since(a.audited)
		if a.effort > 0 {
			found.Raised = append(found.Raised, protocol.RaisedEffort{Kind: kind.String(), Reach: rounded(math.Exp2(a.effort))})
		}
		if s.n == 0 || age > staleAge {
			continue
		}
		if kind.target == targetBands.of(index.DefaultRecall) {
			searches += a.searches
			found.LiveRecall.Recall += a.searches * s.recall
			found.LiveRecall.Queries += s.n
		}
		// The lowest mean would mostly be that of a kind with few audits, by chance.
		if s.n >= fewestToJudge && s.surplus() < worst {
			worst = s.surplus()
			found.WorstRecall = &protocol.KindRecall{Kind: kind.String(), Recall: rounded(s.recall), Target: rounded(s.target), Queries: s.n}
		}
		if s.missed() && age < problemAge {
			problems = append(problems, fmt.Sprintf(
				"searches of the kind %q ask for a recall of %.3g, and audits show that they get %.2f: run 'cairn build --force', or search with exact",
				kind, s.target, s.recall))
		}
	}
	if searches > 0 {
		found.LiveRecall.Recall /= searches
	}
	slices.SortFunc(found.Raised, func(a, b protocol.RaisedEffort) int { return strings.Compare(a.Kind, b.Kind) })
	slices.Sort(problems)
	return found, problems
}

// rounded keeps four decimals, which is more than audits can tell.
func rounded(x float64) float64 { return math.Round(x*1e4) / 1e4 }
