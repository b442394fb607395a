package fields

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

type idList []string

func (l idList) String(row uint32) string  { return l[row] }
func (idList) RowOf(string) (uint32, bool) { return 0, false }

func TestRowsByID(t *testing.T) {
	t.Parallel()
	want := idList{"-9223372036854775808", "-10", "-2", "0", "2", "10", "18446744073709551615"}
	texts := []string{"-0", "-9223372036854775809", "007", "18446744073709551616"}
	rng := rand.New(rand.NewPCG(1, 1))
	for range 2000 { // long common prefixes, and ids that differ only in their zero bytes
		id := strings.Repeat("a", 1+rng.IntN(20))
		for range rng.IntN(4) {
			id += []string{"\x00", "a", "é"}[rng.IntN(3)]
		}
		texts = append(texts, id)
	}
	slices.Sort(texts)
	want = append(want, slices.Compact(texts)...)
	if !slices.IsSortedFunc(want, CompareIDs) {
		t.Error("CompareIDs has another order")
	}
	ids := slices.Clone(want)
	rng.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
	set := must.Get(Open(nil, len(ids), nil))
	set.IDs = ids
	for i, row := range set.RowsByID() {
		if ids[row] != want[i] {
			t.Fatalf("id %d is %q, want %q", i, ids[row], want[i])
		}
	}
}
