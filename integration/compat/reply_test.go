//go:build integration

package compat

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

var (
	// Text for people may be reworded.
	prose = []string{"message", "reason", "Nats-Service-Error"}
	// These are new in every run.
	tokens = []string{"incarnation", "cursor", "Cairn-Rest"}
	// The keys of these objects are data, so one more is a wrong answer and not an addition.
	dataObjects = []string{"fields", "offsets"}
)

// losses lists what the step's recorded outcome has and got lacks.
func (s step) losses(got outcome) []string {
	c := comparison{varies: slices.Concat(prose, tokens, s.Varies)}
	c.compare("", "", s.decode(), got.decode(), false)
	return c.losses
}

func (o outcome) decode() (value any) {
	if len(o.Reply) > 0 && !json.Valid(o.Reply) {
		o.Reply = must.Get(json.Marshal(string(o.Reply)))
	}
	parts := map[string]any{"exit": o.Exit}
	if len(o.Reply) > 0 {
		parts["reply"] = o.Reply
	}
	if len(o.Header) > 0 {
		parts["header"] = o.Header
	}
	decoder := json.NewDecoder(bytes.NewReader(must.Get(json.Marshal(parts))))
	decoder.UseNumber() // which keeps all 64 bits of an integer
	if err := decoder.Decode(&value); err != nil {
		panic(err)
	}
	return value
}

type comparison struct{ varies, losses []string }

func (c *comparison) lose(path string, had, got any) {
	c.losses = append(c.losses, fmt.Sprintf("%s was %.200s, and is %.200s", path, must.Get(json.Marshal(had)), must.Get(json.Marshal(got))))
}

// compare judges the value of a key. With shapeOnly, it judges keys and types, but not values or lengths.
func (c *comparison) compare(path, key string, had, got any, shapeOnly bool) {
	shapeOnly = shapeOnly || slices.Contains(c.varies, key)
	if reflect.TypeOf(had) != reflect.TypeOf(got) {
		c.lose(path, had, got)
		return
	}
	switch had := had.(type) {
	case map[string]any:
		got := got.(map[string]any)
		if !shapeOnly && slices.Contains(dataObjects, key) && len(got) > len(had) {
			c.lose(path, had, got)
		}
		for _, member := range slices.Sorted(maps.Keys(had)) {
			if key == "live_recall" {
				// Its recall is null until the answering worker has audited a search.
				if _, present := got[member]; present {
					continue
				}
				c.lose(path, had, got)
			}
			c.compare(path+"."+member, member, had[member], got[member], shapeOnly)
		}
	case []any:
		got := got.([]any)
		if len(got) != len(had) && (!shapeOnly || len(got) == 0) {
			c.lose(path, had, got)
			return
		}
		for i := range min(len(had), len(got)) {
			c.compare(fmt.Sprintf("%s[%d]", path, i), "", had[i], got[i], shapeOnly)
		}
	default:
		if !shapeOnly && had != got && !(key == "distance" && nearlyEqual(had, got)) {
			c.lose(path, had, got)
		}
	}
}

// nearlyEqual allows for kernel tiers, which may differ in a distance's last digits.
func nearlyEqual(had, got any) bool {
	x, y := must.Get(had.(json.Number).Float64()), must.Get(got.(json.Number).Float64())
	return math.Abs(x-y) <= 1e-9*max(1, math.Abs(x))
}

func TestRepliesMayOnlyGainKeys(t *testing.T) {
	const had = `{"hits":[{"distance":0.25,"fields":{"n":9007199254740993}}],"beams":[1],"message":"no"}`
	recorded := step{Varies: []string{"beams"}, outcome: outcome{Reply: []byte(had)}}
	for _, c := range []struct {
		from, to string
		losses   int
	}{
		{`"distance"`, `"vector":[1],"distance"`, 0},
		{`0.25`, `0.2500000000001`, 0},
		{`[1]`, `[7,8]`, 0},
		{`"no"`, `"never"`, 0},
		{`0.25`, `0.26`, 1},
		{`993`, `992`, 1},
		{`"distance"`, `"score"`, 1},
		{`"n"`, `"unasked":1,"n"`, 1},
		{`}}]`, `}},{}]`, 1},
		{`[1]`, `[]`, 1},
		{`[1]`, `["1"]`, 1},
		{had, `not JSON`, 1},
	} {
		got := recorded.losses(outcome{Reply: []byte(strings.Replace(had, c.from, c.to, 1))})
		if len(got) != c.losses {
			t.Errorf("%s to %s: got %q, want %d losses", c.from, c.to, got, c.losses)
		}
	}
}
