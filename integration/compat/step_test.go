//go:build integration

package compat

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
	"github.com/cairn-search/cairn/stream"
)

// patience bounds a wait that only a break uses up.
const patience = time.Minute

// A step is one thing done to a deployment, with its outcome. A conversation has one on each line.
type step struct {
	// Exactly one of these says what to do.
	Cairn   string `json:"cairn,omitempty"`   // run this command line with --json
	Produce string `json:"produce,omitempty"` // write Value to Partition of this topic
	Ask     string `json:"ask,omitempty"`     // send Request on this subject
	Hear    string `json:"hear,omitempty"`    // wait for the next announcement on this subject
	Read    string `json:"read,omitempty"`    // read all of this topic, as a list of JSON values
	Stop    string `json:"stop,omitempty"`    // stop this worker

	Partition int    `json:"partition,omitempty"`
	Value     []byte `json:"value,omitempty"`
	Request   string `json:"request,omitempty"`
	// Resend sends the request again at once, as a client does that has had no reply.
	Resend bool `json:"resend,omitempty"`

	// Varies names the keys of the reply, at any depth, whose values are not determined.
	Varies []string `json:"varies,omitempty"`
	outcome

	// While recording, these run a client of the release. What it sends becomes the steps.
	goClient, pythonClient string
}

type outcome struct {
	Exit   int               `json:"exit,omitempty"`
	Header map[string]string `json:"header,omitempty"`
	Reply  json.RawMessage   `json:"reply,omitempty"`
}

func (d *deployment) do(t *testing.T, s step) outcome {
	switch {
	case s.Cairn != "":
		return d.command(t, strings.Fields(s.Cairn))
	case s.Produce != "":
		_, err := d.kafka.Produce(t.Context(), s.Produce, s.Partition, stream.Record{Value: s.Value})
		must.OK(t, err)
	case s.Ask != "":
		return d.ask(t, s)
	case s.Hear != "":
		return d.hear(t, s.Hear)
	case s.Read != "":
		var values []json.RawMessage
		for message, err := range d.kafka.Scan(t.Context(), s.Read) {
			must.OK(t, err)
			values = append(values, message.Value)
		}
		return outcome{Reply: must.Get(json.Marshal(values))}
	case s.Stop != "":
		must.OK(t, d.workers[s.Stop].Stop())
	default:
		t.Fatalf("a step does nothing: %+v", s)
	}
	return outcome{}
}

func (d *deployment) command(t *testing.T, words []string) outcome {
	result := teststack.Run(t, d.env, subject.program("cairn"), append(words, "--json")...)
	if result.Code != 0 {
		t.Logf("cairn %q: %s", words, result.Stderr)
	} else if slices.Contains([]string{"create", "build", "rollback"}, words[0]) {
		var reply struct {
			Shards  int   // from create
			Version int64 // from the other two
		}
		must.OK(t, json.Unmarshal([]byte(result.Stdout), &reply))
		if words[0] == "create" {
			d.shards[words[1]] = reply.Shards
		}
		d.awaitServed(t, words[1], reply.Version)
	}
	return outcome{Exit: result.Code, Reply: []byte(result.Stdout)}
}

func (d *deployment) ask(t *testing.T, s step) outcome {
	replies := must.Get(d.nats.SubscribeSync(nats.NewInbox()))
	defer replies.Unsubscribe()
	request := &nats.Msg{Subject: s.Ask, Reply: replies.Subject, Data: []byte(s.Request)}
	must.OK(t, d.nats.PublishMsg(request))
	if s.Resend {
		request.Header = nats.Header{"Cairn-Resend": {"1"}}
		must.OK(t, d.nats.PublishMsg(request))
	}
	reply, err := replies.NextMsg(patience)
	if err != nil {
		t.Fatalf("%s %s: %v", s.Ask, s.Request, err)
	}
	got := outcome{Reply: reply.Data, Header: map[string]string{}}
	for name := range reply.Header {
		got.Header[name] = reply.Header.Get(name)
	}
	return got
}

func (d *deployment) hear(t *testing.T, subject string) outcome {
	kind := subject[strings.LastIndex(subject, ".")+1:]
	for {
		message, err := d.announcements[kind].NextMsg(patience)
		if err != nil {
			t.Fatalf("waiting for an announcement on %s: %v", subject, err)
		}
		if message.Subject == subject {
			return outcome{Reply: message.Data}
		}
	}
}
