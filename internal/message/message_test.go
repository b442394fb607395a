package message_test

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/message"
)

// step is a message, and what must come of it. An empty key or value is null.
type step struct {
	key, value string
	// want is as show prints it. Each reject's reason must have the text in reason.
	want, reason string
}

// story is a partition's messages.
type story struct {
	name    string
	topic   message.Topic
	headers map[string][]byte
	steps   []step
}

var plane = index.Schema{Dim: 2}

func payload(text string) message.Payload {
	if text == "" {
		return message.Payload{}
	}
	return message.Payload{Bytes: []byte(text)}
}

// show prints writes as `put id [vector] field=value`, and then rejects as `cause id`.
func show(rows []index.Row, rejects []message.Reject) string {
	var lines []string
	for _, r := range rows {
		words := []string{[]string{"put", "delete", "patch", fmt.Sprint("delete<", r.Before), "update", "truncate"}[r.Kind], r.ID}
		switch {
		case r.NoVector:
			words = append(words, "[none]")
		case r.Vector != nil:
			words = append(words, fmt.Sprint(r.Vector))
		case r.Doubts == index.Withheld:
			words = append(words, "in doubt")
		}
		for _, name := range slices.Sorted(maps.Keys(r.Fields)) {
			words = append(words, fmt.Sprint(name, "=", r.Fields[name]))
		}
		lines = append(lines, strings.Join(words, " "))
	}
	for _, r := range rejects {
		lines = append(lines, strings.TrimSpace(string(r.Cause)+" "+r.ID))
	}
	return strings.Join(lines, "; ")
}

func run(t *testing.T, stories []story) {
	for _, s := range stories {
		t.Run(s.name, func(t *testing.T) {
			s.topic.Schema = plane
			d := message.NewDecoder(s.topic)
			for i, step := range s.steps {
				rows, rejects := d.Decode(message.Message{
					Key: payload(step.key), Value: payload(step.value), Header: func(name string) []byte { return s.headers[name] },
				})
				if got := show(rows, rejects); got != step.want {
					t.Errorf("message %d, under the key %q\n got %s %+v\nwant %s", i, step.key, got, rejects, step.want)
				}
				for _, r := range rejects {
					if !strings.Contains(r.Reason, step.reason) {
						t.Errorf("message %d: the reason is %q, want one with %q", i, r.Reason, step.reason)
					}
				}
			}
		})
	}
}

func event(op, before, after string) string {
	return fmt.Sprintf(`{"before": %s, "after": %s, "source": {"connector": "postgresql"}, "op": %q, "ts_ms": 1}`, before, after, op)
}

var keyed = message.Topic{Keyed: true}

var kindStories = []story{
	{name: "null vectors", steps: []step{
		{value: `{"id": "a", "vector": null, "n": 1}`, want: "put a [none] n=1"},
		{value: `{"id": "a", "embedding": null}`, want: "put a [none]"},
		{value: `{"id": "a", "n": 1}`, want: "bad_row a", reason: "vector is missing"},
		{value: `{"id": "a", "vector": ""}`, want: "bad_row a", reason: "not a list of numbers"},
		{value: `{"id": "a", "vector": []}`, want: "bad_row a", reason: "0 dimensions"},
	}},
	{name: "patches", steps: []step{
		{value: `{"id": "a", "_patch": true, "n": 1, "gone": null, "o": {"x": null}}`, want: "patch a gone=<nil> n=1 o.x=<nil>"},
		{value: `{"id": "a", "_patch": true, "vector": [1, 2]}`, want: "patch a [1 2]"},
		{value: `{"id": "a", "_patch": true, "vector": null}`, want: "patch a"},
		{value: `{"id": "a", "_patch": ["gone", "n"], "n": 1, "stays": null}`, want: "patch a gone=<nil> n=1"},
		{value: `{"id": "a", "_patch": [], "stays": null}`, want: "patch a"},
		{key: "a", value: `{"_patch": true, "n": 1}`, want: "patch a n=1"},
		{value: `{"id": "a", "_patch": false, "vector": [1, 2], "n": null}`, want: "put a [1 2]"},
		{value: `{"id": "a", "_patch": true, "_deleted": true}`, want: "delete a"},
		{value: `{"id": "a", "_deleted": true, "_patch": true}`, want: "delete a"},
		{value: `{"id": "a", "_patch": true, "vector": []}`, want: "bad_row a", reason: "0 dimensions"},
		{value: `{"id": "a", "_patch": "yes", "vector": [1, 2]}`, want: "bad_row a", reason: "a list of the fields to remove"},
	}},
	{name: "a patch with a change event's names", steps: []step{
		{value: `{"id": "a", "op": "d", "source": {"app": "x"}, "_patch": true}`, want: "patch a op=d source.app=x"},
		{key: "a", value: `{"op": "t", "before": 1, "after": 2, "_patch": true}`, want: "patch a after=2 before=1 op=t"},
		{value: `{"id": "a", "op": "d", "source": {"app": "x"}}`, want: "bad_row a", reason: "vector is missing"},
	}},
	{name: "conditional deletes", steps: []step{
		{value: `{"id": "a", "_deleted.before": 0}`, want: "delete<0 a"},
		{value: `{"id": "a", "_deleted.before": 9223372036854775807, "_deleted": true}`, want: "delete<9223372036854775807 a"},
		{value: `{"id": "a", "_deleted": true, "_deleted.before": 5}`, want: "delete<5 a"},
		{value: `{"id": "a", "_deleted.before": null, "vector": [1, 2]}`, want: "put a [1 2]"},
		{value: `{"id": "a", "_deleted.before": -1}`, want: "bad_delete a", reason: "not an offset"},
		{value: `{"id": "a", "_deleted.before": "5"}`, want: "bad_delete a", reason: "not an offset"},
		{value: `{"id": 1.5, "_deleted": true}`, want: "bad_delete", reason: "not a whole number"},
	}},
	{name: "on a keyed topic", topic: keyed, steps: []step{
		{key: "a", value: `{"_patch": true, "n": 1}`, want: "bad_row a", reason: "takes no patches"},
		{key: "a\n_deleted.before=5", value: `{"id": "a", "_deleted.before": 5}`, want: "delete<5 a"},
		{value: `{"source": {}, "op": "t"}`, want: "truncate "},
		{key: `{"prefix": "p"}`, value: `{"source": {}, "op": "m", "message": {}}`, want: "no_change"},
	}},
	{name: "excluded columns", topic: message.Topic{Exclude: []string{"big", "o.secret", "parts.cost"}}, steps: []step{
		{
			value: `{"id": "a", "vector": [1, 2], "big": {"x": 1e999}, "bigger": 1, "o": {"n": 1, "secret": 2}, "parts": [{"n": 1, "cost": 2}]}`,
			want:  "put a [1 2] bigger=1 o.n=1 parts=[map[n:1]]",
		},
		{value: `{"id": "a", "_patch": true, "big": 1, "n": 2}`, want: "patch a n=2"},
		{value: event("u", "null", `{"id": "a", "vector": [1, 2], "big": "__debezium_unavailable_value"}`), want: "put a [1 2]"},
	}},
	{name: "the id and vector in an excluded object", topic: message.Topic{IDColumn: "ml.id", VectorColumn: "ml.e", Exclude: []string{"ml"}}, steps: []step{
		{value: `{"ml": {"id": "a", "e": [1, 2], "model": "m"}, "n": 1}`, want: "put a [1 2] n=1"},
	}},
}

func TestKindsOfWrite(t *testing.T) { run(t, kindStories) }

const withheld = "delete 7 in doubt; withheld 7"

var withheldStories = []story{
	{name: "on a keyed topic", topic: keyed, steps: []step{
		{key: "7", value: `{"id": 7, "public": false, "vector": [1]}`, want: withheld, reason: "1 dimensions"},
		{key: "7", value: `{"public": false, "vector": [1, 2], "x": 1e999}`, want: withheld, reason: `"x"`},
		{key: "7", value: `{"public": false}`, want: withheld, reason: "vector is missing"},
		{key: "7", value: `{"id": 7.5, "vector": [1, 2]}`, want: withheld, reason: "not a whole number"},
		{key: `{"id": 7}`, value: `{"id": 7, "public": false, "vector": [1,`, want: withheld, reason: "invalid JSON"},
		{key: "7", value: "\xff\xff\xff\xff\x08\x00\x00\x00", want: withheld, reason: "cut off"},
		{key: "7", value: `{"id": 7, "public": false, "vector": [1, 2]}`, want: "put 7 [1 2] public=false"},
	}},
	{name: "no other row is taken out", topic: keyed, steps: []step{
		{key: "8", value: `{"id": 7, "vector": [1]}`, want: "unreadable", reason: "must agree"},
		{key: "\xff", value: `{"vector": [1,`, want: "unreadable", reason: "invalid JSON"},
		{value: `{"vector": [1,`, want: "unreadable", reason: "invalid JSON"},
	}},
	{name: "in a change event", steps: []step{
		{value: event("u", "null", `{"id": 7, "public": false, "vector": [1]}`), want: withheld, reason: "1 dimensions"},
		{value: event("u", "null", `{"id": 7, "public": false, "vector": [1, 2], "x": 1e999}`), want: withheld, reason: `"x"`},
		{key: `{"id": 7}`, value: event("u", "null", "null"), want: withheld, reason: "not an object"},
		{value: event("d", `{"id": 7.5}`, "null"), want: "bad_delete", reason: "not a whole number"},
	}},
	{name: "a plain topic keeps the earlier row", steps: []step{
		{key: "7", value: `{"id": 7, "vector": [1]}`, want: "bad_row 7", reason: "1 dimensions"},
		{key: "7", value: `{"id": 7, "vector": [1,`, want: "unreadable", reason: "invalid JSON"},
	}},
}

func TestWhatTheSourceHasReplacedIsWithheld(t *testing.T) { run(t, withheldStories) }
