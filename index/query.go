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
// nearest rows at DefaultRecall. Exact overrides Thorough, that overrides Beam, and Beam
// overrides Recall and Effort.
type Query struct {
	K int
	// Recall is the mean share of the true K nearest rows that is wanted.
	Recall float64
	// Effort adjusts the effort that Recall stands for. Each 1 above zero doubles how far a walk reaches beyond its
	// hits, and each 1 below halves it.
	Effort float64
	// Tune, if set, is called once for each vector that is searched for, as soon as the search has seen how the rows lie
	// around it. It returns effort to add. A query worker samples searches by it, and applies what its audits have found.
	Tune func(vector []float32, shape Shape) (effort float64)
	// Beam sets the effort directly: how many candidates the walk keeps. It is raised to K.
	Beam int
	// Exact scans every row.
	Exact bool
	// Thorough scans too, but passes over a row whose sketch or code puts it several standard deviations of their error from
	// being a hit. In practice that gives the hits of Exact in a fraction of the time, to measure recall by.
	Thorough bool
	Filter   *Filter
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
	// OnlyGroups, if not nil, gives those groups, in place of the K nearest.
	OnlyGroups []Group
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

// Shape is how the rows lie around a query: its Contrast is low for a hard one, and its Lead is 1 for one that is a
// row. It is zero if the search did not walk.
type Shape = search.Shape

// Trace gathers how searches went.
type Trace struct {
	// Approximate is set if a walk or a probe passed over rows that qualify, so that effort mattered.
	Approximate bool
	// Beam is the widest beam that a walk had, or 0 if there was no walk.
	Beam int
	// Distances counts the rows whose codes were scored, and Sketches those that were compared by one bit for each code.
	Distances, Sketches int
}

func (t *Trace) add(s Trace) {
	t.Approximate = t.Approximate || s.Approximate
	t.Beam = max(t.Beam, s.Beam)
	t.Distances += s.Distances
	t.Sketches += s.Sketches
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
