// Package faultstore wraps a real object store so that tests can fail a call,
// lose its reply, or hold it up.
package faultstore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/cairn-search/cairn/objectstore"
)

// ErrInjected is in every error that this package makes up.
var ErrInjected = errors.New("injected store fault")

// Call is one call of a store method.
type Call struct {
	N   int    // counts from 1
	Op  string // the method's name: "Get", "Create", ...
	Key string // the prefix, for List
}

// Fault is what happens to a call.
type Fault int

const (
	// None lets the call through.
	None Fault = iota
	// Before fails the call without making it.
	Before
	// After makes the call, then fails it as if the reply were lost. A
	// listing breaks off after its first object.
	After
)

// Rule decides each call's fate. It may block, and may run concurrently.
type Rule func(context.Context, Call) Fault

// FailCall fails call n alone.
func FailCall(n int, fault Fault) Rule {
	return func(_ context.Context, c Call) Fault {
		if c.N == n {
			return fault
		}
		return None
	}
}

// Block holds up the calls that match until release is called or their context
// ends. The channel is closed when the first of them arrives.
func Block(match func(Call) bool) (rule Rule, reached <-chan struct{}, release func()) {
	arrived, released := make(chan struct{}), make(chan struct{})
	arrive := sync.OnceFunc(func() { close(arrived) })
	rule = func(ctx context.Context, c Call) Fault {
		if match(c) {
			arrive()
			select {
			case <-released:
			case <-ctx.Done():
			}
		}
		return None
	}
	return rule, arrived, sync.OnceFunc(func() { close(released) })
}

// Store is an objectstore.Store that obeys a Rule.
type Store struct {
	inner objectstore.Store

	mu    sync.Mutex
	rule  Rule
	calls []Call
	// Bytes, by the extension of their keys.
	read, written map[string]int64
}

// New wraps inner. A nil rule lets every call through.
func New(inner objectstore.Store, rule Rule) *Store {
	return &Store{inner: inner, rule: rule, read: map[string]int64{}, written: map[string]int64{}}
}

// Reset replaces the rule and counts calls and bytes anew.
func (s *Store) Reset(rule Rule) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.rule, s.calls = rule, nil
	clear(s.read)
	clear(s.written)
}

// Bytes returns how much was read from, and written to, the keys with an extension such as ".index", or all
// keys if that is empty.
func (s *Store) Bytes(ext string) (read, written int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.read[ext], s.written[ext]
}

func (s *Store) count(bytes map[string]int64, key string, n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	bytes[""] += int64(n)
	if ext := filepath.Ext(key); ext != "" {
		bytes[ext] += int64(n)
	}
}

// Calls returns the calls so far.
func (s *Store) Calls() []Call {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.calls)
}

func (s *Store) do(ctx context.Context, op, key string, call func(Fault) error) error {
	s.mu.Lock()
	c, rule := Call{N: len(s.calls) + 1, Op: op, Key: key}, s.rule
	s.calls = append(s.calls, c)
	s.mu.Unlock()

	fault := None
	if rule != nil {
		fault = rule(ctx, c)
	}
	if fault != Before {
		err := call(fault)
		if fault == None {
			return err
		}
	}
	return fmt.Errorf("call %d, %s %q: %w", c.N, op, key, ErrInjected)
}

// Get implements objectstore.Store.
func (s *Store) Get(ctx context.Context, key string) (data []byte, etag string, err error) {
	return s.GetIfChanged(ctx, key, "")
}

// GetIfChanged implements objectstore.Store. Its calls count as "Get".
func (s *Store) GetIfChanged(ctx context.Context, key, known string) (data []byte, etag string, err error) {
	if err := s.do(ctx, "Get", key, func(Fault) error {
		data, etag, err = s.inner.GetIfChanged(ctx, key, known)
		s.count(s.read, key, len(data))
		return err
	}); err != nil {
		return nil, "", err
	}
	return data, etag, nil
}

// GetRange implements objectstore.Store.
func (s *Store) GetRange(ctx context.Context, key string, offset, length int64) (r io.ReadCloser, err error) {
	if err := s.do(ctx, "GetRange", key, func(fault Fault) error {
		r, err = s.inner.GetRange(ctx, key, offset, length)
		if err == nil && fault == After {
			return r.Close()
		}
		return err
	}); err != nil {
		return nil, err
	}
	return countedReader{r, func(n int) { s.count(s.read, key, n) }}, nil
}

type countedReader struct {
	io.ReadCloser
	count func(int)
}

func (r countedReader) Read(p []byte) (int, error) {
	n, err := r.ReadCloser.Read(p)
	r.count(n)
	return n, err
}

// Stat implements objectstore.Store.
func (s *Store) Stat(ctx context.Context, key string) (info objectstore.Info, err error) {
	err = s.do(ctx, "Stat", key, func(Fault) error {
		info, err = s.inner.Stat(ctx, key)
		return err
	})
	return info, err
}

// List implements objectstore.Store.
func (s *Store) List(ctx context.Context, prefix, startAfter string) iter.Seq2[objectstore.Info, error] {
	return func(yield func(objectstore.Info, error) bool) {
		wanted := true
		err := s.do(ctx, "List", prefix, func(fault Fault) error {
			for info, err := range s.inner.List(ctx, prefix, startAfter) {
				if err != nil {
					return err
				}
				wanted = yield(info, nil)
				if !wanted || fault == After {
					break
				}
			}
			return nil
		})
		if err != nil && wanted {
			yield(objectstore.Info{}, err)
		}
	}
}

// Create implements objectstore.Store.
func (s *Store) Create(ctx context.Context, key string, data []byte) error {
	s.count(s.written, key, len(data))
	return s.do(ctx, "Create", key, func(Fault) error { return s.inner.Create(ctx, key, data) })
}

// Swap implements objectstore.Store.
func (s *Store) Swap(ctx context.Context, key string, data []byte, etag string) error {
	s.count(s.written, key, len(data))
	return s.do(ctx, "Swap", key, func(Fault) error { return s.inner.Swap(ctx, key, data, etag) })
}

// Upload implements objectstore.Store.
func (s *Store) Upload(ctx context.Context, key, path string) error {
	if info, err := os.Stat(path); err == nil {
		s.count(s.written, key, int(info.Size()))
	}
	return s.do(ctx, "Upload", key, func(Fault) error { return s.inner.Upload(ctx, key, path) })
}

// Delete implements objectstore.Store.
func (s *Store) Delete(ctx context.Context, key string) error {
	return s.do(ctx, "Delete", key, func(Fault) error { return s.inner.Delete(ctx, key) })
}
