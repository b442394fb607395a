package objectstore

import (
	"context"
	"errors"
	"fmt"
)

// ErrUnsafe is Probe's verdict on a store that mishandles conditional writes.
var ErrUnsafe = errors.New("the store does not honour conditional writes, so it could lose data")

// The probe's object is shared and never deleted, so that probing needs no
// right to delete and a killed process leaves no litter.
const (
	probeKey  = "write-probe"
	probeText = "Cairn rewrites this object at start-up to check that conditional writes work.\n"
	staleETag = "00000000000000000000000000000000"
)

// Probe checks that the store can be written, and that it refuses a second
// Create and a stale Swap. It reads and writes the one key "write-probe", and
// many processes may run it at once. A program that only reads does not need it.
func Probe(ctx context.Context, s Store) error {
	if err := probe(ctx, s); err != nil {
		return fmt.Errorf("check the store: %w", err)
	}
	return nil
}

func probe(ctx context.Context, s Store) error {
	data := []byte(probeText)
	err := s.Create(ctx, probeKey, data)
	if err == nil {
		err = s.Create(ctx, probeKey, data)
	}
	if err := wantRefusal(err, ErrExists, "If-None-Match"); err != nil {
		return err
	}
	if err := wantRefusal(s.Swap(ctx, probeKey, data, staleETag), ErrChanged, "If-Match"); err != nil {
		return err
	}

	// A store that refuses every Swap is no use either.
	_, etag, err := s.Get(ctx, probeKey)
	if err != nil {
		return err
	}
	if err := s.Swap(ctx, probeKey, data, etag); !errors.Is(err, ErrChanged) {
		return err
	}
	// Encrypted objects get a new ETag with each write, so another probe may
	// have won fairly.
	_, now, err := s.Get(ctx, probeKey)
	if err == nil && now == etag {
		return fmt.Errorf("%w: it refused a write whose If-Match was right", ErrUnsafe)
	}
	return err
}

func wantRefusal(got, want error, header string) error {
	switch {
	case got == nil:
		return fmt.Errorf("%w: it ignored %s", ErrUnsafe, header)
	case errors.Is(got, want):
		return nil
	}
	return got
}
