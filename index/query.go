package index

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"strings"

	"github.com/cairn-search/cairn/internal/engine/search"
)

// Defaults for a Query's zero values.
const (
	DefaultK      = 10
	DefaultRecall = 0.95
)

// Query says what a search returns and how hard it tries. The zero Query asks for the DefaultK
// nearest rows at DefaultRecall. Exact overrides Beam, which overrides Recall and Effort.
type Query struct {
	K int
	// Recall is the mean share of the true K nearest rows that is wanted.
	Recall float64
	// Effort adjusts the effort that Recall stands for, which a build can only estimate. Each 1 above zero
	// doubles it, and below zero it falls, until at [LeastEffort] the beam is K. A query worker sets it from
	// its audits.
	Effort float64
	// Beam sets the effort directly: how many candidates the walk keeps. It is raised to K.
	Beam int
	// Exact scans every row.
	Exact  bool
	Filter *Filter
	// MaxDistance, if set, drops hits beyond it.
	MaxDistance *float64
	// Exclude lists ids that are not to be hits.
	Exclude []string
	// Fields names the fields to return with each hit. An object's name stands for its members, and "*" for all.
	Fields []string
	// ReturnVectors gives each hit its Vector.
	ReturnVectors bool

	// GroupBy names a field. The hits are then the GroupSize nearest rows (one by default) of each of its K nearest
	// values. Rows in which it is missing or a list are left out.
	GroupBy   string
	GroupSize int
	// OnlyGroups, if not nil, gives those values, in place of the K nearest.
	OnlyGroups []any
	// PageAfter leaves out the hits up to this one, of which only the ID and Distance count.
	PageAfter *Hit

	// Expand is how many of the best candidates each round of the walk expands. One is GNNS, and the
	// whole beam is the paper's enhanced hill-climbing. Zero picks what is fastest.
	Expand int
	// RandomSeeds starts the walk from random rows, and not from the inverted lists.
	RandomSeeds bool

	// Threads bounds the cores that SearchMany uses. Zero is all of them.
	Threads int

	// Trace, if set, is told how the search went. Searches of several indexes may share one in turn.
	Trace *Trace
}

// LeastEffort is the lowest [Query.Effort] that makes a difference.
const LeastEffort = search.LeastEffort

// Trace gathers how searches went.
type Trace struct {
	// Approximate is set if a walk or a probe passed over rows that qualify, so that effort mattered.
	Approximate bool
	// Beam is the widest beam that a walk had, or 0 if there was no walk.
	Beam int
	// Hardness is the highest that a walk judged its query: 0 for one like the rows, and 1 or more for
	// one as unlike them as the mean of several.
	Hardness float64
}

func (t *Trace) add(s Trace) {
	t.Approximate = t.Approximate || s.Approximate
	t.Beam = max(t.Beam, s.Beam)
	t.Hardness = max(t.Hardness, s.Hardness)
}

func (q Query) check() error {
	switch {
	case q.K < 0 || q.K > MaxK:
		return fmt.Errorf("k is %d: the limit is 1 to %d", q.K, MaxK)
	case !(q.Recall >= 0 && q.Recall <= 1):
		return fmt.Errorf("recall is %g: it must be above 0 and at most 1", q.Recall)
	case q.Beam < 0 || q.Expand < 0:
		return errors.New("beam and expand cannot be negative")
	case q.Threads < 0:
		return errors.New("threads cannot be negative")
	case math.IsNaN(q.Effort):
		return errors.New("effort is NaN")
	case q.MaxDistance != nil && math.IsNaN(*q.MaxDistance):
		return errors.New("max distance is NaN")
	case q.PageAfter != nil && math.IsNaN(q.PageAfter.Distance):
		return errors.New("the distance to page after is NaN")
	case q.GroupBy == "" && (q.GroupSize != 0 || q.OnlyGroups != nil):
		return errors.New("there is no field to group by")
	case q.GroupBy == "":
	case q.PageAfter != nil:
		return errors.New("a grouped search cannot be paged: filter out the groups that have been seen")
	case q.GroupSize < 0 || q.GroupSize > MaxK/max(cmp.Or(q.K, DefaultK), len(q.OnlyGroups)):
		return fmt.Errorf("groups of %d rows: the limit is %d rows in all", q.GroupSize, MaxK)
	}
	return nil
}

// Hit is a row that a search found. It shares no memory with the index.
type Hit struct {
	ID       string
	Distance float64
	Fields   map[string]any
	Vector   []float32 // with [Query.ReturnVectors]
	Group    any       // the value of the field [Query.GroupBy]
}

// CompareHits orders hits by distance. Ties go to the shorter id, then the lower.
func CompareHits(a, b Hit) int {
	return cmp.Or(cmp.Compare(a.Distance, b.Distance), cmp.Compare(len(a.ID), len(b.ID)), strings.Compare(a.ID, b.ID))
}
