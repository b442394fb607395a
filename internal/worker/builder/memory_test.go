package builder

import (
	"context"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/cairn-search/cairn/internal/collection"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/collection/segment"
	"github.com/cairn-search/cairn/internal/testkit/faultstore"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestTooLittleMemoryIsRefusedAtOnceWithTheSizeThatWouldDo(t *testing.T) {
	w := ct.New(t, 1, 1)
	w.Append(0, 1, ct.Puts(0, 2*ct.GraphRows, 1)...)
	for _, threads := range []int{1, 100} {
		store, before := faultstore.New(w.Store, nil), w.Now().Revision
		_, err := Build(t.Context(), w.Open(store), Options{Memory: mebibyte, Threads: threads, Force: true})
		must.Say(t, err, "1MiB of memory is not enough")
		for _, call := range store.Calls() {
			if strings.Contains(call.Key, "/parts/") || w.Now().Revision != before {
				t.Fatalf("the build began: %v", store.Calls())
			}
		}
		least := Memory(must.Get(strconv.Atoi(regexp.MustCompile(`--memory (\d+)MiB`).FindStringSubmatch(err.Error())[1]))) * mebibyte
		_, err = Build(t.Context(), w.Collection, Options{Memory: least - mebibyte, Threads: threads, Force: true})
		must.Say(t, err, "would do")
		if !mustBuild(w, Options{Memory: least, Threads: threads, Force: true}).Built {
			t.Error("nothing was built")
		}
		w.Check()
	}
	must.Say(t, Memory(mebibyte).Check(), "would do")
}

func TestABuildThatMustWaitHoldsUpNoneThatFits(t *testing.T) {
	s := &slots{memory: 3 << 30}
	room := s.memory.heap() - processBytes
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	for name, c := range map[string]struct {
		running, fits []demand
		waits         demand
	}{
		"memory":      {[]demand{{heap: room - 1}}, []demand{{heap: 1}}, demand{heap: 2}},
		"long builds": {[]demand{{long: true}, {long: true}}, make([]demand, maxBuilds-maxLongBuilds), demand{long: true}},
		"builds":      {make([]demand, maxBuilds), nil, demand{}},
	} {
		var leaves []func()
		for _, d := range c.running {
			leaves = append(leaves, must.Get(s.enter(ended, d)))
		}
		if _, err := s.enter(ended, c.waits); err == nil {
			t.Fatalf("%s: one more build started", name)
		}
		entered := make(chan func())
		go func() { entered <- must.Get(s.enter(t.Context(), c.waits)) }()
		for _, d := range c.fits {
			leaves = append(leaves, must.Get(s.enter(ended, d)))
		}
		for _, leave := range leaves {
			leave()
		}
		(<-entered)()
	}
}

func TestALongBuildHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	w := ct.New(t, 1, 1)
	settings := ct.Settings(1, 1)
	settings.Name = "slow"
	slow := must.Get(collection.Create(t.Context(), w.Store, settings, nil, false))
	batch, row := settings.NewBatch(0), ct.Put(1, 1)
	must.OK(t, batch.Add(&row))
	must.OK(t, must.Get(slow.NewWriter(t.Context(), 0)).Append(t.Context(), collection.Position{Offset: 1, Writes: 1}, []*segment.Batch{batch}))

	rule, reached, release := faultstore.Block(func(c faultstore.Call) bool {
		return strings.HasPrefix(c.Key, "data/slow/") && strings.Contains(c.Key, "/parts/")
	})
	defer ct.Start(t.Context(), t, Run, Config{Store: faultstore.New(w.Store, rule), Every: 10 * time.Millisecond, Memory: 180 * mebibyte})()
	<-reached
	w.Append(0, 1, ct.Put(1, 1))
	awaitBuilt(w)
	release()
	must.Eventually(t, "the slow build", func() bool { return must.Get(slow.Refresh(t.Context())).Serving == 1 })
}
