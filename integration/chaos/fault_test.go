//go:build chaos

package chaos

import (
	"context"
	"errors"
	"iter"
	"math/rand/v2"
	"net/http"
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

// errMissed means that a fault found no request to act on. It does not count.
var errMissed = errors.New("missed")

// A fault is one seeded mishap. Its kind's inject returns once the node has recovered.
type fault struct {
	*kind
	*cluster
	node *node
	rng  *rand.Rand

	overtaken bool // clean-up passed the worker while it was paused
}

type kind struct {
	name   string
	weight int
	roles  []string
	inject func(*fault, context.Context) error
}

var (
	anyWorker = []string{"ingest", "builder", "query"}
	writing   = []string{"ingest", "builder"}

	kinds = []kind{
		{"SIGKILL", 18, anyWorker, (*fault).kill},
		{"SIGKILL as a write lands", 12, writing, (*fault).killAfterWrite},
		{"SIGSTOP", 5, anyWorker, (*fault).pause},
		{"SIGSTOP with a late write", 6, writing, (*fault).pauseInWrite},
		{"SIGSTOP with a late reply", 5, anyWorker, (*fault).pauseInRead},
		{"store errors", 20, anyWorker, (*fault).storeErrors},
		{"lost store replies", 22, anyWorker, (*fault).lostReplies},
		{"Kafka restart", 2, []string{"kafka"}, (*fault).restart},
		{"S3 restart", 5, []string{"s3"}, (*fault).restart},
		{"NATS restart", 5, []string{"nats"}, (*fault).restart},
		{"lost announcements", 5, []string{"nats"}, (*fault).lostAnnouncements},
	}
)

// faults is the endless sequence for a seed. It opens with one of each kind.
func (c *cluster) faults(seed uint64) iter.Seq[*fault] {
	return func(yield func(*fault) bool) {
		rng := rand.New(rand.NewPCG(seed, 0xfa17))
		for deck, first := []*kind(nil), true; ; deck, first = deck[:0], false {
			for i := range kinds {
				for n := 0; n == 0 || !first && n < kinds[i].weight; n++ {
					deck = append(deck, &kinds[i])
				}
			}
			for _, i := range rng.Perm(len(deck)) {
				// The role is drawn first, or query workers would get half of all faults.
				nodes := c.nodes(deck[i].roles[rng.IntN(len(deck[i].roles))])
				f := &fault{kind: deck[i], cluster: c, node: nodes[rng.IntN(len(nodes))], rng: rand.New(rand.NewPCG(seed, rng.Uint64()))}
				if !yield(f) {
					return
				}
			}
		}
	}
}

func (f *fault) upTo(d time.Duration) time.Duration { return time.Duration(f.rng.Int64N(int64(d))) }

func (f *fault) restart(ctx context.Context) error {
	f.node.Kill()
	pause.For(ctx, f.upTo(time.Second))
	return f.node.Start()
}

// lostAnnouncements lasts long enough for a collection to fall asleep and be written to.
func (f *fault) lostAnnouncements(ctx context.Context) error {
	f.announcements.loseAll.Store(true)
	defer f.announcements.loseAll.Store(false)
	pause.For(ctx, leastRest+f.upTo(leastRest))
	return nil
}

func (f *fault) kill(ctx context.Context) error {
	f.node.Kill()
	pause.For(ctx, f.upTo(groupTimeout))
	return f.node.revive(f.rng.IntN(2) == 0)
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
