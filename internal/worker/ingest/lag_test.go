package ingest

import (
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"

	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) has(text string) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return strings.Contains(b.text.String(), text)
}

func TestAStallThatNoCallFailsForIsLoggedAndCounted(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1, 1)
	var mute atomic.Bool
	mute.Store(true)
	r.broker.ControlKey(int16(kmsg.Fetch), func(req kmsg.Request) (kmsg.Response, error, bool) {
		r.broker.KeepControl()
		return req.ResponseKind(), nil, mute.Load()
	})
	r.send(0, 1, ct.Put("a", 1))
	reg, log := prometheus.NewRegistry(), new(logBuffer)
	r.start(Config{Registerer: reg, Poll: 20 * time.Millisecond, Logger: slog.New(slog.NewTextHandler(log, nil))})
	must.Eventually(t, "the stall shows", func() bool {
		return ct.Metric(t, reg, "cairn_ingest_stalled") == 1 && log.has("partition is stalled")
	})
	mute.Store(false)
	r.catchUp()
	must.Eventually(t, "the stall is over", func() bool { return ct.Metric(t, reg, "cairn_ingest_stalled") == 0 })
}

func TestAWorkerThatCannotRejoinItsGroupReadsOn(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2, 1)
	heartbeats := r.broker.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.Heartbeat}, Observe: true, Count: -1})
	r.start(Config{})
	must.Eventually(t, "the worker is a member", func() bool { return heartbeats.Hits() > 0 })
	refused := r.broker.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.Heartbeat, kmsg.JoinGroup}, Err: kerr.CoordinatorNotAvailable, Count: -1})
	must.Eventually(t, "it has tried to join again", func() bool { return refused.Hits() > 1 })
	r.send(1, 1, ct.Put("a", 1))
	r.catchUp()
}
