//go:build integration

package compat

import (
	"cmp"
	"encoding/json"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

const conversationFile = "conversation.jsonl"

// The metrics are checked here too, because many have no series until the workers have had traffic.
func TestConversationAndMetrics(t *testing.T) {
	guard(t, recordConversation, func(t *testing.T, folder string) {
		d, path := deploy(t), filepath.Join(folder, conversationFile)
		for i, line := range readLines(t, path) {
			var s step
			must.OK(t, json.Unmarshal([]byte(line), &s))
			for _, loss := range s.losses(d.do(t, s)) {
				t.Errorf("%s:%d: %s %.200s: %s", path, i+1, cmp.Or(s.Cairn, s.Ask, s.Hear, s.Read), s.Request, loss)
			}
		}
		checkMetrics(t, d, folder)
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

func recordConversation(t *testing.T, folder string) {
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
	writeFile(t, filepath.Join(folder, conversationFile), r.lines.String())
	recordMetrics(t, r.deployment, folder)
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

// overhear runs a client, and records the messages, searches and gets that it sent.
func (r *recorder) overhear(s step) {
	tap := must.Get(r.nats.SubscribeSync("cairn.v1.*.*"))
	defer tap.Unsubscribe()
	must.OK(r.t, r.nats.Flush())
	if s.goClient != "" {
		output(r.t, append([]string{"PATH=" + subject.bin}, r.env...), "/bin/sh", "-ec", s.goClient)
	} else {
		subject.python(r.t, r.env, "-c", s.pythonClient)
	}
	must.OK(r.t, r.nats.Flush()) // after which the tap has all that the client sent
	r.recordMessages()
	pending, _, err := tap.Pending()
	must.OK(r.t, err)
	for range pending {
		request := must.Get(tap.NextMsg(patience))
		isRead := strings.HasSuffix(request.Subject, ".search") || strings.HasSuffix(request.Subject, ".get")
		if isRead && request.Header.Get("Cairn-Resend") == "" {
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
				r.write(step{Produce: c.Topic, Partition: message.Partition, Value: message.Value})
				ends[message.Partition], grew = message.Offset+1, true
			}
		}
		if grew {
			request := fmt.Sprintf(`{"after":%s,"timeout_ms":%d}`, must.Get(json.Marshal(ends)), patience.Milliseconds())
			r.play(step{Ask: "cairn.v1." + c.Name + ".status", Request: request, Varies: []string{"calibration"}})
		}
	}
}
