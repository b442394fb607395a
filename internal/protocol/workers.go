package protocol

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
)

// State is how far a query worker is with a collection.
type State string

// The states.
const (
	Absent  State = "absent"  // the store has no such collection
	Loading State = "loading" // not caught up, so it answers no request
	Serving State = "serving"
)

// Worker is one query worker's answer on a collection's workers subject.
type Worker struct {
	ID     string `json:"id"`
	State  State  `json:"state"`
	Shards []int  `json:"shards"`
	// Snapshot is the version that it searches, and Wanted the one that the catalog tells it to.
	Snapshot int64 `json:"snapshot"`
	Wanted   int64 `json:"wanted"`
	// Refused says why it cannot serve Wanted, when trying again will not help.
	Refused  string   `json:"refused,omitempty"`
	Offsets  Offsets  `json:"offsets"`
	Problems []string `json:"problems,omitempty"`
	// Incarnation is the one that it holds.
	Incarnation string `json:"incarnation,omitempty"`
}

const (
	// Nobody knows how many workers there are, so a roll call stays open this long after the first answer.
	rollCallWindow = 300 * time.Millisecond
	rollCallRepeat = 50 * time.Millisecond
	// A worker that is silent for this long is taken to be dead.
	rollCallPatience = 3 * time.Second
)

// Workers asks every query worker about a collection, which also makes each read the catalog again.
// The list is empty when none runs.
func Workers(ctx context.Context, nc *nats.Conn, collection string) ([]Worker, error) {
	byID := map[string]Worker{}
	_, err := AwaitWorkers(ctx, nc, collection, func(w Worker) (bool, error) {
		byID[w.ID] = w
		return true, nil
	})
	return slices.SortedFunc(maps.Values(byID), func(a, b Worker) int { return strings.Compare(a.ID, b.ID) }), err
}

// AwaitWorkers calls the roll until done is true of every query worker, or fails for one. It
// returns how many workers there were, which is 0 when none runs.
func AwaitWorkers(ctx context.Context, nc *nats.Conn, collection string, done func(Worker) (bool, error)) (int, error) {
	sub, err := nc.SubscribeSync(nc.NewInbox())
	if err != nil {
		return 0, fmt.Errorf("asking the query workers: %w", err)
	}
	defer func() { _ = sub.Unsubscribe() }()
	finished := map[string]bool{}
	awaited := map[string]time.Time{} // when each was last heard
	closes, answered := time.Now().Add(rollCallPatience), false
	for ask := true; time.Now().Before(closes) || len(awaited) > 0; ask = !answered || len(awaited) > 0 {
		if ask {
			if err := nc.PublishRequest(Subject(collection, OpWorkers), sub.Subject, nil); err != nil {
				return 0, fmt.Errorf("asking the query workers: %w", err)
			}
		}
		workers, err := gather(ctx, sub)
		if errors.Is(err, nats.ErrNoResponders) {
			return 0, nil
		} else if err != nil {
			return 0, err
		}
		if !answered && len(workers) > 0 {
			closes, answered = time.Now().Add(rollCallWindow-rollCallRepeat), true
		}
		maps.DeleteFunc(awaited, func(_ string, heard time.Time) bool { return time.Since(heard) > rollCallPatience })
		for _, w := range workers {
			if ok, err := done(w); err != nil {
				return 0, err
			} else if ok {
				finished[w.ID] = true
				delete(awaited, w.ID)
			} else {
				awaited[w.ID] = time.Now()
			}
		}
	}
	return len(finished), nil
}

// gather returns the answers that arrive in one round.
func gather(ctx context.Context, sub *nats.Subscription) (workers []Worker, err error) {
	round, cancel := context.WithTimeout(ctx, rollCallRepeat)
	defer cancel()
	for {
		msg, err := sub.NextMsgWithContext(round)
		if err != nil && round.Err() != nil {
			return workers, ctx.Err()
		} else if err != nil {
			return nil, fmt.Errorf("asking the query workers: %w", err)
		}
		var w Worker
		if json.Unmarshal(msg.Data, &w) == nil && w.ID != "" {
			workers = append(workers, w)
		}
	}
}

// AwaitServed returns once every running query worker serves version, or the one that replaced it,
// and fails if one refuses to. Current returns the version that the catalog says to serve now.
func AwaitServed(ctx context.Context, nc *nats.Conn, collection string, version int64,
	current func(context.Context) (int64, error),
) (workers int, err error) {
	// A worker reads its store before it says Absent, so such a one belongs to another deployment.
	strangers := map[string]bool{}
	workers, err = AwaitWorkers(ctx, nc, collection, func(w Worker) (bool, error) {
		if w.State == Absent {
			strangers[w.ID] = true
			return true, nil
		}
		if w.State == Serving && w.Snapshot == version {
			return true, nil
		}
		wanted, err := current(ctx)
		if err != nil {
			return false, err
		}
		if w.Refused != "" && w.Wanted == wanted {
			return false, fmt.Errorf("query worker %s refuses version %d: %s", w.ID, wanted, w.Refused)
		}
		return w.State == Serving && w.Snapshot == wanted, nil
	})
	return max(workers-len(strangers), 0), err
}
