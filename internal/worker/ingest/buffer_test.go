package ingest

import (
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestEachCollectionLeavesRoomAndGetsSome(t *testing.T) {
	b := &buffer{size: 160}
	fill := func(s *share) int64 {
		for s.try(10) {
		}
		return s.held
	}
	first := b.newShare()
	for i, s := range []*share{first, b.newShare(), b.newShare(), b.newShare()} {
		if got, want := fill(s), []int64{120, 30, 10, 10}[i]; got != want {
			t.Errorf("collection %d took %d bytes, want %d", i, got, want)
		}
	}
	acquired := make(chan error)
	go func() { acquired <- first.acquire(t.Context(), 10) }()
	first.release(120)
	must.OK(t, <-acquired)
	if got := fill(first); got != 80 {
		t.Errorf("with 110 bytes left to it, it took %d", got)
	}
}
