package objectstore_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/objectstore"
)

// conform is what every back end must pass. fresh returns an empty store.
func conform(t *testing.T, fresh func(*testing.T) objectstore.Store) {
	for name, test := range map[string]func(*testing.T, objectstore.Store){
		"missing object":   missingObject,
		"create":           create,
		"swap":             swap,
		"get if changed":   getIfChanged,
		"ranges":           ranges,
		"list":             list,
		"tags":             tags,
		"odd keys":         oddKeys,
		"invalid keys":     invalidKeys,
		"large objects":    largeObjects,
		"cancelled":        cancelled,
		"racing creates":   racingCreates,
		"racing swaps":     racingSwaps,
		"racing in folder": racingInFolder,
		"racing probes":    racingProbes,
	} {
		t.Run(name, func(t *testing.T) { test(t, fresh(t)) })
	}
}

// wantObject returns the object's ETag.
func wantObject(t *testing.T, s objectstore.Store, key string, want []byte) string {
	t.Helper()
	got, etag, err := s.Get(t.Context(), key)
	must.OK(t, err)
	if !bytes.Equal(got, want) {
		t.Fatalf("%q holds %.20q (%d bytes), want %.20q (%d bytes)", key, got, len(got), want, len(want))
	}
	return etag
}

func keys(ctx context.Context, s objectstore.Store, prefix, after string) (keys []string, _ error) {
	for info, err := range s.List(ctx, prefix, after) {
		if err != nil {
			return keys, err
		}
		keys = append(keys, info.Key)
	}
	return keys, nil
}

func wantKeys(t *testing.T, s objectstore.Store, prefix, after string, want ...string) {
	t.Helper()
	got, err := keys(t.Context(), s, prefix, after)
	must.OK(t, err)
	if !slices.Equal(got, want) {
		t.Errorf("List(%q, %q) = %q, want %q", prefix, after, got, want)
	}
}

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(data)
	return data
}

func tempFile(t *testing.T, data []byte) string {
	path := filepath.Join(t.TempDir(), "upload")
	must.OK(t, os.WriteFile(path, data, 0o600))
	return path
}

func race(n int, run func(i int)) {
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { run(i) })
	}
	wg.Wait()
}

func missingObject(t *testing.T, s objectstore.Store) {
	ctx := t.Context()
	wantKeys(t, s, "", "")
	must.OK(t, s.Create(ctx, "folder/object", nil))
	for _, key := range []string{"absent", "absent/below", "folder"} {
		_, _, err := s.Get(ctx, key)
		must.Be(t, err, objectstore.ErrNotFound)
		_, err = s.Stat(ctx, key)
		must.Be(t, err, objectstore.ErrNotFound)
		for _, length := range []int64{0, 1} {
			_, err = s.GetRange(ctx, key, 0, length)
			must.Be(t, err, objectstore.ErrNotFound)
		}
		must.OK(t, s.Delete(ctx, key))
	}
	wantKeys(t, s, "", "", "folder/object")
}

func create(t *testing.T, s objectstore.Store) {
	ctx := t.Context()
	for _, data := range [][]byte{[]byte("first"), nil} {
		must.OK(t, s.Create(ctx, "a/b", data))
		must.Be(t, s.Create(ctx, "a/b", []byte("second")), objectstore.ErrExists)
		must.Be(t, s.Create(ctx, "a/b", data), objectstore.ErrExists)
		wantObject(t, s, "a/b", data)

		info, err := s.Stat(ctx, "a/b")
		must.OK(t, err)
		if info.Key != "a/b" || info.Size != int64(len(data)) {
			t.Errorf("Stat = %+v", info)
		}
		must.OK(t, s.Delete(ctx, "a/b"))
	}
}

func swap(t *testing.T, s objectstore.Store) {
	ctx := t.Context()
	must.OK(t, s.Create(ctx, "k", []byte("1")))
	first := wantObject(t, s, "k", []byte("1"))
	must.OK(t, s.Swap(ctx, "k", []byte("2"), first))
	must.Be(t, s.Swap(ctx, "k", []byte("3"), first), objectstore.ErrChanged)
	for _, wildcard := range []string{"", "*"} {
		must.Say(t, s.Swap(ctx, "k", []byte("3"), wildcard), "ETag")
	}
	second := wantObject(t, s, "k", []byte("2"))

	must.OK(t, s.Delete(ctx, "k"))
	must.Be(t, s.Swap(ctx, "k", []byte("3"), second), objectstore.ErrChanged)
	wantKeys(t, s, "", "")
}

func tags(t *testing.T, s objectstore.Store) {
	ctx := t.Context()
	list := func(s objectstore.Store) map[string]string {
		tags := map[string]string{}
		for object, err := range s.List(ctx, "", "") {
			must.OK(t, err)
			tags[object.Key] = object.Tag
		}
		return tags
	}
	must.OK(t, s.Create(ctx, "still", []byte("0")))
	must.OK(t, s.Create(ctx, "busy", []byte("0")))
	first := list(s)
	seen := map[string]bool{"": true, first["busy"]: true}
	for i := range 9 { // of one size, and in quick succession
		etag := wantObject(t, s, "busy", []byte(strconv.Itoa(i)))
		must.OK(t, s.Swap(ctx, "busy", []byte(strconv.Itoa(i+1)), etag))
		now := list(s)
		if seen[now["busy"]] || now["still"] != first["still"] {
			t.Fatalf("the tags went from %q to %q", first, now)
		}
		seen[now["busy"]] = true
	}
}

func getIfChanged(t *testing.T, s objectstore.Store) {
	ctx := t.Context()
	wantChanged := func(known, want string) string {
		t.Helper()
		data, etag, err := s.GetIfChanged(ctx, "k", known)
		must.OK(t, err)
		if string(data) != want || etag != wantObject(t, s, "k", data) {
			t.Fatalf("given the ETag %q, got %q with %q, want %q", known, data, etag, want)
		}
		return etag
	}
	wantUnchanged := func(known string) {
		t.Helper()
		data, _, err := s.GetIfChanged(ctx, "k", known)
		must.Be(t, err, objectstore.ErrNotModified)
		if data != nil {
			t.Errorf("an unchanged object came back as %q", data)
		}
	}
	must.OK(t, s.Create(ctx, "k", []byte("1")))
	first := wantChanged("", "1")
	wantUnchanged(first)
	must.OK(t, s.Swap(ctx, "k", []byte("2"), first))
	second := wantChanged(first, "2")
	wantUnchanged(second)

	must.OK(t, s.Delete(ctx, "k"))
	_, _, err := s.GetIfChanged(ctx, "k", second)
	must.Be(t, err, objectstore.ErrNotFound)
	_, _, err = s.GetIfChanged(ctx, "../k", second)
	must.Be(t, err, objectstore.ErrInvalidKey)
}

func ranges(t *testing.T, s objectstore.Store) {
	for key, text := range map[string]string{"digits": "0123456789", "empty": ""} {
		must.OK(t, s.Create(t.Context(), key, []byte(text)))
		for _, offset := range []int64{0, 3, 9, 10, 11} {
			for _, length := range []int64{0, 1, 7, 10, math.MaxInt64} {
				r, err := s.GetRange(t.Context(), key, offset, length)
				must.OK(t, err)
				got, err := io.ReadAll(r)
				must.OK(t, errors.Join(err, r.Close()))
				want := text[min(offset, int64(len(text))):]
				want = want[:min(length, int64(len(want)))]
				if string(got) != want {
					t.Errorf("%d bytes at %d of %q = %q, want %q", length, offset, text, got, want)
				}
			}
		}
	}
	_, err := s.GetRange(t.Context(), "digits", -1, 1)
	must.Say(t, err, "invalid range")
}

func list(t *testing.T, s objectstore.Store) {
	// "-" and "." sort before "/", and "0" after it.
	all := []string{"a-b/x", "a.c", "a/10", "a/2", "a/b/c", "a/b/d", "a/b0", "a0", "b/c/d/e", "é"}
	for _, key := range slices.Backward(all) {
		must.OK(t, s.Create(t.Context(), key, []byte(key)))
	}
	for _, prefix := range []string{"", "a", "a/", "a/b", "a/b/", "a/b/c", "b/c/", "none/"} {
		for _, after := range []string{"", "a", "a.c", "a/", "a/10", "a/b", "a/b/c", "a0", "b/c/d", "é"} {
			wantKeys(t, s, prefix, after, slices.DeleteFunc(slices.Clone(all), func(key string) bool {
				return key <= after || !strings.HasPrefix(key, prefix)
			})...)
		}
	}
	for info, err := range s.List(t.Context(), "a/", "") {
		must.OK(t, err)
		if info.Size != int64(len(info.Key)) {
			t.Errorf("listed %+v", info)
		}
		break
	}
}

func oddKeys(t *testing.T, s objectstore.Store) {
	odd := []string{"a b", "a#b?c=d&e", "a%2Fb", "a+b", "a..b", "a<b>'\"", "日本語"}
	for _, key := range odd {
		must.OK(t, s.Create(t.Context(), key, []byte(key)))
	}
	for i, key := range odd {
		wantObject(t, s, key, []byte(key))
		wantKeys(t, s, "", key, odd[i+1:]...)
	}
}

func invalidKeys(t *testing.T, s objectstore.Store) {
	ctx, file := t.Context(), tempFile(t, nil)
	for _, key := range []string{
		"", "/", "/a", "a/", "a//b", "..", "../a", "a/../../b", "a/./b", ".lock", `..\a`, `a\b`, "a\x00", "a\nb", "\xff",
		strings.Repeat("n", 256), strings.Repeat("n/", 512) + "n",
	} {
		_, _, getErr := s.Get(ctx, key)
		_, rangeErr := s.GetRange(ctx, key, 0, 1)
		_, statErr := s.Stat(ctx, key)
		for _, err := range []error{
			getErr, rangeErr, statErr,
			s.Create(ctx, key, nil), s.Swap(ctx, key, nil, "e"), s.Upload(ctx, key, file), s.Delete(ctx, key),
		} {
			must.Be(t, err, objectstore.ErrInvalidKey)
		}
	}
	for _, prefix := range []string{"/", "../", "a/../", "a//", ".tmp/"} {
		_, err := keys(ctx, s, prefix, "")
		must.Be(t, err, objectstore.ErrInvalidKey)
	}
	wantKeys(t, s, "", "")
}

// overOnePart is past the size at which minio-go would drop a write's condition.
const overOnePart = 17<<20 + 1

func largeObjects(t *testing.T, s objectstore.Store) {
	ctx := t.Context()
	for _, size := range []int{0, 1000, overOnePart} {
		key, data := "parts/"+strconv.Itoa(size), noise(size)
		must.OK(t, s.Upload(ctx, key, tempFile(t, data)))
		must.Be(t, s.Create(ctx, key, make([]byte, size)), objectstore.ErrExists)
		wantObject(t, s, key, data)
	}
	must.Be(t, s.Upload(ctx, "none", filepath.Join(t.TempDir(), "absent")), os.ErrNotExist)
}

func cancelled(t *testing.T, s objectstore.Store) {
	must.OK(t, s.Create(t.Context(), "there", nil))
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	must.Be(t, s.Create(ctx, "new", nil), context.Canceled)
	must.Be(t, s.Delete(ctx, "there"), context.Canceled)
	_, err := keys(ctx, s, "", "")
	must.Be(t, err, context.Canceled)
	wantKeys(t, s, "", "", "there")
}

func racingCreates(t *testing.T, s objectstore.Store) {
	for round := range 10 {
		key := fmt.Sprintf("race/%d/key", round)
		var errs [8]error
		race(len(errs), func(i int) { errs[i] = s.Create(t.Context(), key, []byte{byte(i)}) })
		winner := slices.Index(errs[:], nil)
		for i, err := range errs {
			if i != winner {
				must.Be(t, err, objectstore.ErrExists)
			}
		}
		wantObject(t, s, key, []byte{byte(winner)})
	}
}

// increment adds one to a counter that is kept as that many bytes, all of that
// value, so that a torn read shows.
func increment(ctx context.Context, s objectstore.Store, key string) error {
	for {
		data, etag, err := s.Get(ctx, key)
		if err != nil {
			return err
		}
		if !bytes.Equal(data, counter(len(data))) {
			return fmt.Errorf("read a torn object: %v", data)
		}
		if err := s.Swap(ctx, key, counter(len(data)+1), etag); !errors.Is(err, objectstore.ErrChanged) {
			return err
		}
	}
}

func counter(n int) []byte { return bytes.Repeat([]byte{byte(n)}, n) }

func racingSwaps(t *testing.T, s objectstore.Store) {
	const writers, each = 6, 8
	must.OK(t, s.Create(t.Context(), "counter", nil))
	race(writers, func(int) {
		for range each {
			must.Be(t, increment(t.Context(), s, "counter"), nil)
		}
	})
	wantObject(t, s, "counter", counter(writers*each))
}

// racingInFolder keeps emptying a folder that others are writing to and listing.
func racingInFolder(t *testing.T, s objectstore.Store) {
	var seen atomic.Int32
	race(4, func(i int) {
		key := "shared/folder/" + strconv.Itoa(i)
		for range 15 {
			must.Be(t, s.Create(t.Context(), key, nil), nil)
			listed, err := keys(t.Context(), s, "shared/", "")
			must.Be(t, err, nil)
			if slices.Contains(listed, key) {
				seen.Add(1)
			}
			must.Be(t, s.Delete(t.Context(), key), nil)
		}
	})
	if seen.Load() != 4*15 {
		t.Errorf("only %d of %d new objects were listed", seen.Load(), 4*15)
	}
	wantKeys(t, s, "", "")
}

func racingProbes(t *testing.T, s objectstore.Store) {
	race(4, func(int) { must.Be(t, objectstore.Probe(t.Context(), s), nil) })
	wantKeys(t, s, "", "", "write-probe")
}
