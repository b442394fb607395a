package objectstore

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/cairn-search/cairn/internal/retry"
)

// ErrUnsafe is Probe's verdict on a store that mishandles conditional writes.
var ErrUnsafe = errors.New("the store does not honour conditional writes, so it could lose data")

var (
	errRefusesAll = fmt.Errorf("%w: it refused a write whose If-Match was right", ErrUnsafe)
	errNotLocked  = fmt.Errorf("%w: it let two overlapping writes with one If-Match both succeed, as versitygw does before 1.8", ErrUnsafe)
	// errInconclusive is a step that another probe or a lost reply got in the way of.
	errInconclusive = errors.New("other writers or lost replies kept the check from finishing")
)

// The probe's object is shared and never deleted, so that probing needs no
// right to delete and a killed process leaves no litter.
const (
	probeKey  = "write-probe"
	probeText = "Cairn rewrites this object at start-up to check that conditional writes work.\n"
	staleETag = "00000000000000000000000000000000"

	// probeBytes is more than a server reads ahead before it looks at a request's condition.
	probeBytes = 16 << 10
	// probeOverlap is how long two racing writes both stay open, which is time for a server to check both.
	probeOverlap = 100 * time.Millisecond
	// Each round of probes that run at once has a winner, so dozens of processes can start within probePatience.
	probePatience = time.Minute
)

// Probe checks that the store can be written, that it refuses a second Create
// and a stale Swap, and that of two racing Swaps only one wins. It reads and
// writes the one key "write-probe", and many processes may run it at once. A
// program that only reads does not need it.
//
// Of an S3 server it also checks the listings, and learns whether If-Match must
// be sent without quotes. So give it the very store that Open returned, and
// write through that one.
func Probe(ctx context.Context, s Store) (err error) {
	c, _ := s.(checked)
	if bucket, isS3 := c.backend.(*s3); isS3 {
		err = probeS3(ctx, bucket)
	} else {
		err = probe(ctx, s)
	}
	if err != nil {
		return fmt.Errorf("check the store: %w", err)
	}
	return nil
}

// probeS3 tries If-Match with quotes, as HTTP has it and R2 insists, and then without, which is all that
// some releases of Ceph take. A form is used for other keys only once it has passed every check.
func probeS3(ctx context.Context, bucket *s3) error {
	if isGoogle(bucket.endpoint) {
		return errGoogle
	}
	err := probe(ctx, checked{probedS3{s3: bucket}})
	unquoted := errors.Is(err, errRefusesAll)
	if unquoted {
		err = probe(ctx, checked{probedS3{s3: bucket, unquoted: true}})
	}
	if err != nil {
		return err
	}
	bucket.unquotedETags.Store(unquoted)
	return bucket.checkListings(ctx)
}

// probedS3 swaps with the form of If-Match that is on trial, and keeps racing swaps open so that they overlap.
type probedS3 struct {
	*s3
	unquoted bool
}

func (p probedS3) swap(ctx context.Context, key string, data []byte, etag string) error {
	cond := condition{etag: etag, unquoted: p.unquoted}
	if etag != staleETag {
		cond.linger = probeOverlap
	}
	return p.putIf(ctx, key, data, cond)
}

func probe(ctx context.Context, s Store) error {
	err := s.Create(ctx, probeKey, newProbeData())
	if err == nil {
		err = s.Create(ctx, probeKey, newProbeData())
	}
	if err := wantRefusal(err, ErrExists, "If-None-Match"); err != nil {
		return err
	}
	if err := untilConclusive(ctx, func() error {
		return wantRefusal(s.Swap(ctx, probeKey, []byte(probeText), staleETag), ErrChanged, "If-Match")
	}); err != nil {
		return err
	}
	return untilConclusive(ctx, func() error { return raceSwaps(ctx, s) })
}

// newProbeData returns contents, and so an ETag, that the object has never had.
func newProbeData() []byte {
	return fmt.Appendf(nil, "%s%-*s\n", probeText, probeBytes, rand.Text())
}

func wantRefusal(got, want error, header string) error {
	switch {
	case got == nil:
		return fmt.Errorf("%w: it ignored %s, as Google Cloud Storage does", ErrUnsafe, header)
	case errors.Is(got, want):
		return nil
	}
	return got
}

func untilConclusive(ctx context.Context, step func() error) error {
	inconclusive := func(err error) bool { return errors.Is(err, errInconclusive) || errors.Is(err, errUnknownOutcome) }
	err := retry.Quick.Do(ctx, retry.For(probePatience, inconclusive), step)
	if inconclusive(err) && ctx.Err() == nil {
		return unavailable{errInconclusive}
	}
	return err
}

// raceSwaps sends two swaps at once with the object's ETag, of which exactly one must win. A server that
// checks the condition as a write begins, and takes no lock, lets both through.
func raceSwaps(ctx context.Context, s Store) error {
	_, etag, err := s.Get(ctx, probeKey)
	if err != nil {
		return err
	}
	writes := [][]byte{newProbeData(), newProbeData()}
	results := make([]error, len(writes))
	var racing sync.WaitGroup
	for i := range results {
		racing.Go(func() { results[i] = s.Swap(ctx, probeKey, writes[i], etag) })
	}
	racing.Wait()
	winners := 0
	for _, err := range results {
		switch {
		case err == nil:
			winners++
		case !errors.Is(err, ErrChanged) && !errors.Is(err, errUnknownOutcome):
			return err
		}
	}
	switch winners {
	case 1:
		return nil
	case 2:
		return errNotLocked
	}

	// Either another probe won, or the server refuses every swap, or says that it does.
	after, now, err := s.Get(ctx, probeKey)
	switch {
	case err != nil:
		return err
	case now == etag, bytes.Equal(after, writes[0]), bytes.Equal(after, writes[1]):
		return errRefusesAll
	}
	return errInconclusive
}
