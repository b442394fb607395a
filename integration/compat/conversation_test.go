//go:build integration

package compat

import (
	"cmp"
	"encoding/json"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// The metrics are checked here too, because many have no series until the workers have had traffic.
func TestConversationAndMetrics(t *testing.T) {
	guard(t, "conversation.jsonl", recordConversation, func(t *testing.T, path string) {
		t.Parallel()
		d := deploy(t)
		var breaks []string
		for i, line := range readLines(t, path) {
			var s step
			must.OK(t, json.Unmarshal([]byte(line), &s))
			if strings.Contains(s.Ask, ".shard.") {
				continue // one recording has what query workers ask each other, which is not promised
			}
			for _, loss := range s.losses(d.do(t, s)) {
				breaks = append(breaks, fmt.Sprintf("line %d: %s %.200s: %s", i+1, cmp.Or(s.Cairn, s.Ask, s.Hear, s.Read), s.Request, loss))
			}
		}
		report(t, path, breaks)
		checkMetrics(t, d, filepath.Dir(path))
	})
}

// A recorder plays the script, and writes each step down with its outcome.
type recorder struct {
	*deployment
	t     *testing.T
	lines strings.Builder
	// ends has the next offset to record, by topic and partition.
	ends map[string]map[int]int64
}

func recordConversation(t *testing.T, path string) {
	r := &recorder{deployment: deploy(t), t: t, ends: map[string]map[int]int64{}}
	for _, s := range script() {
		if s.goClient != "" || s.pythonClient != "" {
			r.overhear(s)
			continue
		}
		if s.Produce != "" {
			r.do(t, s)
			r.recordMessages()
			continue
		}
		r.play(s)
	}
	recordMetrics(t, r.deployment, filepath.Dir(path))
	writeRecording(t, path, strings.ReplaceAll(r.lines.String(), r.store, "STORE")) // which some errors name
}

func (r *recorder) play(s step) {
	s.outcome = r.do(r.t, s)
	r.write(s)
}

func (r *recorder) write(s step) {
	encoder := json.NewEncoder(&r.lines)
	encoder.SetEscapeHTML(false)
	must.OK(r.t, encoder.Encode(s))
}

// A request that allows less than 10 s could fail in a replay on a busy machine.
var shortTimeout = regexp.MustCompile(`"timeout_ms":\d{1,4}\b`)

// overhear runs a client, and records the messages and reads that it sent.
func (r *recorder) overhear(s step) {
	tap := must.Get(r.nats.SubscribeSync("cairn.v1.*.*"))
	defer tap.Unsubscribe()
	must.OK(r.t, r.nats.Flush())
	if s.goClient != "" {
		output(r.t, append([]string{"PATH=" + subject.bin}, r.env...), "/bin/sh", "-ec", s.goClient)
	} else {
		output(r.t, append(subject.pythonEnv(), r.env...), must.Get(teststack.Tool("python")), "-c", s.pythonClient)
	}
	must.OK(r.t, r.nats.Flush()) // after which the tap has all that the client sent
	r.recordMessages()
	pending, _, err := tap.Pending()
	must.OK(r.t, err)
	for range pending {
		request := must.Get(tap.NextMsg(patience))
		isRead := slices.Contains([]string{".search", ".get", ".count", ".rows"}, filepath.Ext(request.Subject))
		if isRead && request.Header.Get("Cairn-Resend") == "" && !shortTimeout.Match(request.Data) {
			r.play(step{Ask: request.Subject, Request: string(request.Data), Varies: s.Varies})
		}
	}
}

// recordMessages records what is new on each collection's topic, then a request that waits for it.
func (r *recorder) recordMessages() {
	var collections []struct{ Name, Topic string }
	must.OK(r.t, json.Unmarshal(r.do(r.t, step{Cairn: "status"}).Reply, &collections))
	for _, c := range collections {
		if r.ends[c.Topic] == nil {
			r.ends[c.Topic] = map[int]int64{}
		}
		ends, grew := r.ends[c.Topic], false
		for message, err := range r.kafka.Scan(r.t.Context(), c.Topic) {
			must.OK(r.t, err)
			if message.Offset >= ends[message.Partition] {
				r.write(step{Produce: c.Topic, Partition: message.Partition, Key: message.Key, Value: message.Value})
				ends[message.Partition], grew = message.Offset+1, true
			}
		}
		if grew {
			request := fmt.Sprintf(`{"after":%s,"timeout_ms":%d}`, must.Get(json.Marshal(ends)), patience.Milliseconds())
			r.play(step{Ask: "cairn.v1." + c.Name + ".status", Request: request, Varies: []string{"calibration"}})
		}
	}
}
