package bitset

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestFrozenSetsKeepTheirRows(t *testing.T) {
	const rows = 3*pageRows + 70
	rng := rand.New(rand.NewPCG(1, 2))
	want := New(rows)
	want.Add(5)
	pager := NewPager(want[:1])
	var frozen []Paged
	var wanted []Set
	for range 20 {
		for range rng.IntN(4) {
			row := []uint32{rng.Uint32N(rows), rows - 1 - rng.Uint32N(70)}[rng.IntN(2)]
			pager.Add(row)
			want.Add(row)
		}
		frozen, wanted = append(frozen, pager.Freeze()), append(wanted, slices.Clone(want))
	}
	for i, p := range frozen {
		got := New(rows)
		p.AddTo(got)
		if !slices.Equal(got, wanted[i]) {
			t.Fatalf("copy %d has %v, want %v", i, got.AppendRows(nil), wanted[i].AppendRows(nil))
		}
		for row := range uint32(rows + pageRows) {
			if p.Has(row) != (row < rows && got.Has(row)) {
				t.Fatalf("copy %d is wrong about row %d", i, row)
			}
		}
	}
}
