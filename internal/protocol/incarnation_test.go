package protocol

import (
	"encoding/json"
	"maps"
	"runtime"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

func labelled(collection, incarnation string, o Offsets) Offsets {
	o.SetIncarnation(collection, incarnation)
	return o
}

func TestOffsetsCarryTheirIncarnationUnseen(t *testing.T) {
	total := Offsets{}
	var got []string
	note := func(o Offsets) {
		runtime.GC()
		got = append(got, o.Incarnation("c")+"/"+o.Incarnation("d"))
	}
	for _, o := range []Offsets{
		labelled("c", "B", Offsets{0: 1}), {1: 2}, labelled("c", "B", Offsets{0: 3}), labelled("d", "D", Offsets{}), labelled("c", "A?", Offsets{}), nil,
	} {
		total.Merge(o)
		note(total)
	}
	got = append(got, string(must.Get(json.Marshal(total))))
	note(maps.Clone(total))
	note(nil)
	clear(total)
	total.Merge(labelled("c", "E", Offsets{0: 1}))
	note(total)
	want := []string{"B/", "B/", "B/", "B/D", "A?,B/D", "A?,B/D", `{"0":3,"1":2}`, "/", "/", "E/"}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}

func TestLabelsGoWithTheirOffsets(t *testing.T) {
	for range 1000 {
		labelled("c", "A", Offsets{0: 1})
	}
	must.Eventually(t, "none is left", func() bool {
		runtime.GC()
		labels.Lock()
		defer labels.Unlock()
		return len(labels.of) == 0
	})
}
