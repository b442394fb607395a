//go:build chaos

package chaos

import (
	"context"
	"time"

	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// routeTimeout is when NATS servers have given up on a silent peer, and forgotten its subscribers.
const routeTimeout = 5 * time.Second

func (f *fault) freezeNATS(ctx context.Context) error {
	return whileFrozen(f.node.Process, func() error {
		pause.For(ctx, f.spell())
		return nil
	})
}

func cutNATSClients(ways []teststack.Cut) func(*fault, context.Context) error {
	return func(f *fault, ctx context.Context) error {
		defer f.node.nats.CutClients(f.cut(ways))()
		pause.For(ctx, f.spell())
		return nil
	}
}

func cutNATSPeers(ways []teststack.Cut) func(*fault, context.Context) error {
	return func(f *fault, ctx context.Context) error {
		defer f.node.nats.CutPeers(f.cut(ways))()
		pause.For(ctx, routeTimeout+f.upTo(time.Second))
		return nil
	}
}

func (f *fault) cutAllNATS(ctx context.Context) error {
	how := f.cut(bothWays)
	for _, s := range f.nats.Servers {
		defer s.CutClients(how)()
	}
	pause.For(ctx, time.Second+f.upTo(2*time.Second))
	return nil
}

// lostAnnouncements lasts long enough for a collection to fall asleep and be written to.
func (f *fault) lostAnnouncements(ctx context.Context) error {
	f.announcements.loseAll.Store(true)
	defer f.announcements.loseAll.Store(false)
	pause.For(ctx, leastRest+f.upTo(leastRest))
	return nil
}
