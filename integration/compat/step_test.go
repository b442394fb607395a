//go:build integration

package compat

import (
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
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
	Produce string `json:"produce,omitempty"` // write Key and Value to Partition of this topic
	Ask     string `json:"ask,omitempty"`     // send Request on this subject
	Hear    string `json:"hear,omitempty"`    // wait for the next announcement on this subject
	Read    string `json:"read,omitempty"`    // read all of this topic, as a list of JSON values
	Stop    string `json:"stop,omitempty"`    // stop this worker

	Partition int               `json:"partition,omitempty"`
	Key       []byte            `json:"key,omitzero"`
	Value     []byte            `json:"value,omitzero"`
	Request   string            `json:"request,omitempty"`
	With      map[string]string `json:"with,omitempty"` // the request's headers
	// Resend sends the request again at once, as a client does that has had no reply.
	Resend bool `json:"resend,omitempty"`

	// Keep maps a placeholder, such as <first>, to a key of the reply. In later commands, requests
	// and headers, the placeholder stands for that key's value.
	Keep map[string]string `json:"keep,omitempty"`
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
	got := d.act(t, s)
	for placeholder, key := range s.Keep {
		var reply map[string]any
		must.OK(t, json.Unmarshal(got.Reply, &reply))
		d.kept = append(d.kept, placeholder, fmt.Sprint(reply[key]))
	}
	return got
}

func (d *deployment) fill(text string) string { return strings.NewReplacer(d.kept...).Replace(text) }

func (d *deployment) act(t *testing.T, s step) outcome {
	switch {
	case s.Cairn != "":
		return d.command(t, strings.Fields(d.fill(s.Cairn)))
	case s.Produce != "":
		_, err := d.kafka.Produce(t.Context(), s.Produce, s.Partition, stream.Record{Key: s.Key, Value: s.Value})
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
	request := &nats.Msg{Subject: s.Ask, Reply: replies.Subject, Data: []byte(d.fill(s.Request)), Header: nats.Header{}}
	for name, value := range s.With {
		request.Header.Set(name, d.fill(value))
	}
	must.OK(t, d.nats.PublishMsg(request))
	if s.Resend {
		request.Header.Set("Cairn-Resend", "1")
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
	if rest := reply.Header.Get("Cairn-Rest"); rest != "" {
		got.Reply = d.fetchRest(t, s.Ask, rest, reply.Data)
	}
	if s.Ask == "cairn.admin.v1.create" && len(got.Header) == 0 {
		var created struct {
			Name   string
			Shards int
		}
		must.OK(t, json.Unmarshal(got.Reply, &created))
		d.shards[created.Name] = created.Shards
		d.awaitServed(t, created.Name, 0)
	}
	return got
}

// fetchRest completes a reply that comes in parts. It is too large to record, so it is abridged.
func (d *deployment) fetchRest(t *testing.T, subject, rest string, reply []byte) []byte {
	token, size, _ := strings.Cut(rest, " ")
	for len(reply) < must.Get(strconv.Atoi(size)) {
		part, err := d.nats.Request(subject+".part."+token, []byte(strconv.Itoa(len(reply))), patience)
		must.OK(t, err)
		if len(part.Data) == 0 || part.Header.Get("Nats-Service-Error") != "" {
			t.Fatalf("%s: the part from byte %d is %q", subject, len(reply), part.Data)
		}
		reply = append(reply, part.Data...)
	}
	var whole any
	must.OK(t, json.Unmarshal(reply, &whole))
	return must.Get(json.Marshal(abridge(whole)))
}

// abridge keeps only the ends and the length of each long list.
func abridge(value any) any {
	switch value := value.(type) {
	case map[string]any:
		for key, member := range value {
			value[key] = abridge(member)
		}
	case []any:
		if len(value) > 3 {
			value = []any{value[0], fmt.Sprint(len(value)-2, " more"), value[len(value)-1]}
		}
		for i := range value {
			value[i] = abridge(value[i])
		}
		return value
	}
	return value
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
