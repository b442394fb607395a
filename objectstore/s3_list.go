package objectstore

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/minio/minio-go/v7"
)

var errListing = errors.New("the store must list keys in order and honour StartAfter, which S3 Express directory buckets do not")

// sampleKeys is how many keys checkListings reads. So many are not in order by chance.
const sampleKeys = 50

func (s *s3) list(ctx context.Context, prefix, startAfter string, yield func(Info) bool) error {
	if err := s.checkListings(ctx); err != nil {
		return err
	}
	opts := minio.ListObjectsOptions{Prefix: s.prefix + prefix, Recursive: true, FetchOwner: new(false)}
	if startAfter != "" {
		opts.StartAfter = s.prefix + startAfter
	}
	// A retry goes on from the last key seen.
	return s.explain(s.retry(ctx, func() error {
		for obj := range s.api.Load().ListObjectsIter(ctx, s.bucket, opts) {
			if obj.Err != nil {
				return obj.Err
			}
			if obj.Key <= opts.StartAfter || !strings.HasPrefix(obj.Key, opts.Prefix) {
				return outOfOrder(obj.Key, opts.StartAfter)
			}
			opts.StartAfter = obj.Key
			key := obj.Key[len(s.prefix):]
			// Consoles leave markers for folders, which are not our objects.
			if checkKey(key) == nil && !yield(Info{Key: key, Size: obj.Size, Tag: obj.ETag}) {
				break
			}
		}
		return nil
	}))
}

func outOfOrder(key, after string) error {
	return fmt.Errorf("%w: it listed %q out of order, after %q", errListing, key, after)
}

// checkListings refuses a server whose listings are of no use. It comes before a process's first listing,
// so that one that only reads is told at start-up too, and not when it first needs StartAfter.
// It can only judge by the keys that are there, so it looks again for as long as there are none.
func (s *s3) checkListings(ctx context.Context) error {
	if s.listingsChecked.Load() {
		return nil
	}
	keys, err := s.sample(ctx, "")
	if reply(err).StatusCode == http.StatusForbidden {
		// A policy may allow only longer prefixes. Each listing still checks its own order.
		s.listingsChecked.Store(true)
		return nil
	}
	if err != nil {
		return s.explain(err)
	}
	for i := 1; i < len(keys); i++ {
		if !mayPrecede(keys[i-1], keys[i]) {
			return outOfOrder(keys[i], keys[i-1])
		}
	}

	first := s.prefix + probeKey
	if len(keys) > 0 {
		first = keys[0]
	}
	rest, err := s.sample(ctx, first)
	switch status := reply(err).StatusCode; {
	case status == http.StatusNotImplemented, status == http.StatusBadRequest && !transient(err):
		return fmt.Errorf("%w: asked for StartAfter, %w", errListing, s.explain(err))
	case err != nil:
		return s.explain(err)
	case slices.Contains(rest, first):
		return fmt.Errorf("%w: it ignored StartAfter", errListing)
	}
	s.listingsChecked.Store(len(keys) > 0)
	return nil
}

// mayPrecede allows for servers that sort each folder by itself, and so put "a/x" before "a-b/x". They
// serve as long as no listing spans two such folders.
func mayPrecede(a, b string) bool {
	return a < b || slices.Compare(strings.Split(a, "/"), strings.Split(b, "/")) < 0
}

// sample returns the first keys of the store, with its prefix, as the server lists them.
func (s *s3) sample(ctx context.Context, startAfter string) (keys []string, err error) {
	opts := minio.ListObjectsOptions{Prefix: s.prefix, StartAfter: startAfter, MaxKeys: sampleKeys, Recursive: true, FetchOwner: new(false)}
	err = s.retry(ctx, func() error {
		keys = nil
		listed := 0
		for obj := range s.api.Load().ListObjectsIter(ctx, s.bucket, opts) {
			if obj.Err != nil {
				return obj.Err
			}
			// Servers differ in where they list a folder's marker, and Cairn does not care.
			if !strings.HasSuffix(obj.Key, "/") {
				keys = append(keys, obj.Key)
			}
			listed++
			if listed == sampleKeys {
				break
			}
		}
		return ctx.Err() // minio ends a cancelled listing as if it were whole
	})
	return keys, err
}
