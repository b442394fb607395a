package audit

import (
	"cmp"
	"slices"
	"strings"

	"github.com/cairn-search/cairn/index"
)

// kind is searches that are alike in what they ask, and in how the rows lie around their queries. A rare kind that does badly
// is then not hidden in the mean of a common one.
type kind struct {
	like, grouped, paged, filtered bool
	// These are places in the bands below.
	k, target, contrast, lead int
}

// bands divides the values of a figure at some bounds, and has a name for each part.
type bands struct {
	bounds []float64
	names  []string
}

var (
	kBands      = bands{[]float64{3, 30, 300}, []string{"k up to 3", "k 4 to 30", "k 31 to 300", "k over 300"}}
	targetBands = bands{[]float64{0.85, 0.925, 0.975}, []string{"low target", "target near 0.9", "target near 0.95", "target near 0.99"}}
	// The contrast of a search that does not walk is zero.
	contrastBands = bands{[]float64{0, 0.15, 0.25, 0.35, 0.5}, []string{"no walk", "very hard", "hard", "middling", "easy", "very easy"}}
	leadBands     = bands{[]float64{0.2, 0.45}, []string{"", "near a row", "at a row"}}
)

func (b *bands) of(value float64) int {
	band, _ := slices.BinarySearch(b.bounds, value)
	return band
}

func kOf(q *index.Query) int          { return cmp.Or(q.K, index.DefaultK) }
func targetOf(q *index.Query) float64 { return cmp.Or(q.Recall, index.DefaultRecall) }

func kindOf(q *index.Query, shape index.Shape) kind {
	return kind{
		like: q.Exclude != nil, grouped: q.GroupBy != "", paged: q.PageAfter != nil, filtered: q.Filter != nil,
		k: kBands.of(float64(kOf(q))), target: targetBands.of(targetOf(q)),
		contrast: contrastBands.of(shape.Contrast), lead: leadBands.of(shape.Lead),
	}
}

// String gives, for example, "like, filter, k 4 to 30, target near 0.95, hard". It has none of a user's text.
func (k kind) String() string {
	key := func(name string, used bool) string {
		if used {
			return name
		}
		return ""
	}
	words := []string{
		key("like", k.like), key("group_by", k.grouped), key("page_after", k.paged), key("filter", k.filtered),
		kBands.names[k.k], targetBands.names[k.target], contrastBands.names[k.contrast], leadBands.names[k.lead],
	}
	return strings.Join(slices.DeleteFunc(words, func(w string) bool { return w == "" }), ", ")
}
