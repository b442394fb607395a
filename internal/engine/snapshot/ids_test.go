package snapshot

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

// randomID draws from few bytes, zero among them, so that ids often share a start or differ only in length.
func randomID(rng *rand.Rand) string {
	id := make([]byte, []int{1, 2, 3, maxInline, maxInline + 1, 20, 512}[rng.IntN(7)])
	for i := range id {
		id[i] = "\x00a\xff"[rng.IntN(3)]
	}
	return string(id)
}

func TestIDsAgreeWithAMap(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	// Many small tables, so that some probes run off the end and wrap around.
	for _, size := range append(slices.Repeat([]int{0, 1, 2, 5}, 20), 2000) {
		var table IDs
		rows := map[string]uint32{}
		for len(rows) < size {
			id := randomID(rng)
			if _, known := rows[id]; !known {
				rows[id] = uint32(len(rows))
				table.Append(arena, id)
			}
		}
		repeated, ok := table.Index(arena)
		if !ok {
			t.Fatalf("%q was taken for a repeat", repeated)
		}
		must.OK(t, table.check(size))
		for id, row := range rows {
			found, ok := table.Find(NewID(id))
			if !ok || found != row || string(table.Bytes(row)) != id {
				t.Fatalf("row %d, %q, reads as %q and is found at %d, %t", row, id, table.Bytes(row), found, ok)
			}
		}
		for range 50 {
			id := randomID(rng)
			_, want := rows[id]
			if _, got := table.Find(NewID(id)); got != want {
				t.Fatalf("%q: found %t, want %t", id, got, want)
			}
		}
	}
}

func TestIndexNamesARepeatedID(t *testing.T) {
	for _, id := range []string{"short", strings.Repeat("long", 9)} {
		var table IDs
		for _, next := range []string{"a", id, "b", id} {
			table.Append(arena, next)
		}
		if repeated, ok := table.Index(arena); ok || repeated != id {
			t.Errorf("got %q, %t; want %q", repeated, ok, id)
		}
	}
}

func TestSlotsAreAsDocumented(t *testing.T) {
	var table IDs
	for _, id := range []string{"1234567", "12345678", "abcdefghi"} {
		table.Append(arena, id)
	}
	want := []uint64{0x07_37363534333231, 0x8008_000000000000, 0x8009_000000000008}
	if !slices.Equal(table.Slots, want) || string(table.Text) != "12345678abcdefghi" {
		t.Errorf("the slots are %x and the text %q, want %x", table.Slots, table.Text, want)
	}
}
