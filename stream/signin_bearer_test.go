package stream

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/oauth2"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

// The clock here is synctest's, so the sleeps take no time.
func TestTokensAreSharedAndRenewedEarly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var fetches atomic.Int32
		var down, hung atomic.Bool
		var log bytes.Buffer
		cache := &tokenCache{source: "the source", fetch: func(ctx context.Context) (*oauth2.Token, error) {
			n := fetches.Add(1)
			time.Sleep(time.Millisecond)
			if hung.Load() {
				<-ctx.Done()
			}
			if down.Load() || hung.Load() {
				return nil, temporary{errors.New("it is down")}
			}
			return &oauth2.Token{AccessToken: strconv.Itoa(int(n)), Expiry: time.Now().Add(time.Hour)}, nil
		}, log: slog.New(slog.NewTextHandler(&log, nil))}
		want := func(value string, fetched int32) {
			t.Helper()
			var callers sync.WaitGroup
			for range 8 {
				callers.Go(func() {
					got, err := cache.get(t.Context())
					if err != nil || got.AccessToken != value {
						t.Errorf("got %v, %v; want token %s", got, err, value)
					}
				})
			}
			callers.Wait()
			synctest.Wait()
			if got := fetches.Load(); got != fetched {
				t.Errorf("%d fetches, want %d", got, fetched)
			}
		}
		want("1", 1)
		time.Sleep(44 * time.Minute)
		want("1", 1)
		time.Sleep(2 * time.Minute)
		want("2", 2)

		down.Store(true)
		time.Sleep(50 * time.Minute)
		want("2", 3)
		want("2", 3)

		hung.Store(true)
		time.Sleep(time.Minute)
		began := time.Now()
		want("2", 5) // the fourth fetch followed the third after a pause
		want("2", 5)
		if waited := time.Since(began); waited > renewalWait {
			t.Errorf("callers with a good token waited %v", waited)
		}

		time.Sleep(10 * time.Minute)
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Second)
		defer cancel()
		_, err := cache.get(ctx)
		must.Be(t, err, ErrUnreachable, "the source gave no token in time")
		must.OK(t, ctx.Err())

		hung.Store(false)
		time.Sleep(time.Minute)
		_, err = cache.get(t.Context())
		must.Be(t, err, ErrUnreachable, "it is down")

		down.Store(false)
		time.Sleep(renewalPause)
		want("8", 8)
		if strings.Count(log.String(), "cannot renew") != 1 {
			t.Errorf("want one warning, got:\n%s", &log)
		}

		// A source that hangs from the start holds up only the first callers.
		hung.Store(true)
		time.Sleep(50 * time.Minute)
		began = time.Now()
		want("8", 9)
		want("8", 9)
		if waited := time.Since(began); waited > renewalWait {
			t.Errorf("callers with a good token waited %v", waited)
		}
		time.Sleep(renewalTimeout)
	})
}
