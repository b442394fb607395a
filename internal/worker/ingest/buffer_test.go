package ingest

import (
	"testing"
)

func TestEachCollectionLeavesRoomAndGetsSome(t *testing.T) {
	b := newBuffer(160)
	fill := func(s *share) int64 {
		for ok := true; ok; {
			ok, _ = s.try(10)
		}
		return s.held
	}
	first := b.newShare()
	for i, s := range []*share{first, b.newShare(), b.newShare(), b.newShare()} {
		if got, want := fill(s), []int64{120, 30, 10, 10}[i]; got != want {
			t.Errorf("collection %d took %d bytes, want %d", i, got, want)
		}
	}
	_, freed := first.try(10)
	first.release(120)
	<-freed
	if got := fill(first); got != 80 {
		t.Errorf("with 110 bytes left to it, it took %d", got)
	}
}
