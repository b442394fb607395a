//go:build chaos

package chaos

import (
	"context"
	"errors"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/cairn-search/cairn/internal/pause"
)

const (
	// leastPause is past the group timeout and the grace together. A pause goes
	// on, up to longestPause, until clean-up has in fact overtaken the worker.
	leastPause   = groupTimeout + grace + time.Second
	longestPause = 25 * time.Second
	// chanceWait bounds the wait for a worker to make the request that a fault needs.
	chanceWait = 4 * time.Second
)

// kill leaves half of the workers an empty disk to start on.
func (f *fault) kill(ctx context.Context) error {
	f.node.Kill()
	f.recover = f.node.revive
	pause.For(ctx, f.upTo(groupTimeout))
	if f.node.cache != "" && f.rng.IntN(2) == 0 {
		return os.RemoveAll(f.node.cache)
	}
	return nil
}

// fullDisk lasts until a write has failed, and a little longer. A limit on the size of the worker's files stands
// in for a disk, which only root could mount. Writes fail with EFBIG and not ENOSPC, at once or part of the way.
func (f *fault) fullDisk(ctx context.Context) error {
	logged := len(f.node.Log())
	lift, err := limitFileSize(f.node.PID(), pick(f.rng, []uint64{0, 1000}))
	if err != nil {
		return err
	}
	noticed := within(ctx, 2*chanceWait, func() bool { return strings.Contains(f.node.Log()[logged:], syscall.EFBIG.Error()) })
	if !noticed {
		return errors.Join(lift(), errMissed)
	}
	pause.For(ctx, f.upTo(3*time.Second))
	return lift()
}

// intercept gives act one of the worker's next few requests with this method, and waits for it to return.
func (f *fault) intercept(ctx context.Context, method string, act func(send func() *reply) *reply) error {
	var skip atomic.Int64 // below zero once a request is taken, or the wait is over
	skip.Store(f.rng.Int64N(4))
	done := make(chan struct{})
	defer f.node.store.apply(func(r *http.Request, send func() *reply) *reply {
		if r.Method != method || skip.Add(-1) != -1 {
			return send()
		}
		defer close(done)
		return act(send)
	})()
	select {
	case <-done:
	case <-ctx.Done():
	case <-time.After(chanceWait):
	}
	if skip.Swap(-1) >= 0 {
		return errMissed
	}
	<-done
	return nil
}

// killAfterWrite strikes between a commit and its acknowledgement, or between an upload and its publication.
func (f *fault) killAfterWrite(ctx context.Context) error {
	err := f.intercept(ctx, http.MethodPut, func(send func() *reply) *reply {
		send()
		f.node.Kill()
		return nil
	})
	if err != nil {
		return err
	}
	return f.kill(ctx)
}

func (f *fault) pause(ctx context.Context) error { return f.whilePaused(ctx, func() {}) }

// whilePaused stops the worker for long, calls last, and resumes it.
func (f *fault) whilePaused(ctx context.Context, last func()) error {
	if err := f.node.Signal(syscall.SIGSTOP); err != nil {
		return err
	}
	start := time.Now()
	for pause.For(ctx, leastPause); ctx.Err() == nil && time.Since(start) < longestPause; pause.For(ctx, 100*time.Millisecond) {
		f.overtaken = f.cleanup.passed(start)
		if f.overtaken {
			break
		}
	}
	last()
	return f.node.Signal(syscall.SIGCONT)
}

// pauseInWrite holds a write back for the whole pause, so it meets a store that has moved on.
func (f *fault) pauseInWrite(ctx context.Context) error {
	var failed error
	err := f.intercept(ctx, http.MethodPut, func(send func() *reply) (answer *reply) {
		failed = f.whilePaused(ctx, func() { answer = send() })
		return answer
	})
	return errors.Join(err, failed)
}

// pauseInRead wakes the worker with an answer that was true before the pause.
func (f *fault) pauseInRead(ctx context.Context) error {
	var failed error
	err := f.intercept(ctx, http.MethodGet, func(send func() *reply) *reply {
		answer := send()
		failed = f.pause(ctx)
		return answer
	})
	return errors.Join(err, failed)
}

// spoil breaks some or all of a worker's requests for a time, and until at least one is broken.
func (f *fault) spoil(ctx context.Context, how func(variant int, send func() *reply) *reply) error {
	share, length := []float64{0.3, 0.7, 1}[f.rng.IntN(3)], 500*time.Millisecond+f.upTo(2500*time.Millisecond)
	var mu sync.Mutex
	var spoiled atomic.Bool
	defer f.node.store.apply(func(_ *http.Request, send func() *reply) *reply {
		mu.Lock()
		chosen, variant := f.rng.Float64() < share, f.rng.IntN(3)
		mu.Unlock()
		if !chosen {
			return send()
		}
		spoiled.Store(true)
		return how(variant, send)
	})()
	pause.For(ctx, length)
	if !spoiled.Load() {
		pause.For(ctx, chanceWait)
	}
	if !spoiled.Load() {
		return errMissed
	}
	return nil
}

// storeErrors fails requests before they take effect.
func (f *fault) storeErrors(ctx context.Context) error {
	return f.spoil(ctx, func(variant int, _ func() *reply) *reply {
		return []*reply{nil, storeError(500, "InternalError"), storeError(503, "SlowDown")}[variant]
	})
}

// lostReplies fails requests after they have taken effect.
func (f *fault) lostReplies(ctx context.Context) error {
	return f.spoil(ctx, func(variant int, send func() *reply) *reply {
		switch answer := send(); {
		case variant == 0 && answer != nil && len(answer.body) > 0:
			answer.cut = true
			return answer
		case variant == 1:
			return storeError(500, "InternalError")
		default:
			return nil
		}
	})
}
