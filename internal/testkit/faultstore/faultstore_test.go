package faultstore

import (
	"errors"
	"slices"
	"testing"

	"github.com/cairn-search/cairn/objectstore"
)

func newStore(t *testing.T, rule Rule) *Store {
	inner, err := objectstore.Open(t.TempDir(), objectstore.Config{})
	if err != nil {
		t.Fatal(err)
	}
	return New(inner, rule)
}

func TestFaultsStrikeBeforeOrAfterTheCall(t *testing.T) {
	for fault, wantStat := range map[Fault]error{Before: objectstore.ErrNotFound, After: nil} {
		s := newStore(t, FailCall(1, fault))
		if err := s.Create(t.Context(), "k", nil); !errors.Is(err, ErrInjected) {
			t.Errorf("fault %d: Create = %v", fault, err)
		}
		if _, err := s.Stat(t.Context(), "k"); !errors.Is(err, wantStat) {
			t.Errorf("fault %d: Stat = %v, want %v", fault, err, wantStat)
		}
		if got := s.Calls(); !slices.Equal(got, []Call{{1, "Create", "k"}, {2, "Stat", "k"}}) {
			t.Errorf("Calls = %v", got)
		}
	}
}

func TestAListingBreaksOff(t *testing.T) {
	s := newStore(t, nil)
	if err := errors.Join(s.Create(t.Context(), "a", nil), s.Create(t.Context(), "b", nil)); err != nil {
		t.Fatal(err)
	}
	s.Reset(FailCall(1, After))
	var errs []error
	for _, err := range s.List(t.Context(), "", "") {
		errs = append(errs, err)
	}
	if len(errs) != 2 || errs[0] != nil || !errors.Is(errs[1], ErrInjected) {
		t.Errorf("the listing gave %v", errs)
	}
}

func TestBlockHoldsACallUntilReleased(t *testing.T) {
	rule, reached, release := Block(func(c Call) bool { return c.Op == "Create" })
	s := newStore(t, rule)
	done := make(chan error)
	go func() { done <- s.Create(t.Context(), "k", nil) }()
	<-reached
	if _, err := s.Stat(t.Context(), "k"); !errors.Is(err, objectstore.ErrNotFound) {
		t.Errorf("while blocked, Stat = %v", err)
	}
	release()
	if err := <-done; err != nil {
		t.Error(err)
	}
}
