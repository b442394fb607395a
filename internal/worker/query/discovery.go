package query

import (
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"

	"github.com/cairn-search/cairn/internal/worker/query/op"
)

// serviceName is also the name of the queue groups.
const serviceName = "cairn-query"

var semanticVersion = regexp.MustCompile(`^\d+\.\d+\.\d+([-+][0-9A-Za-z.+-]+)?$`)

// advertise answers NATS service discovery. micro's own service does not fit: it cannot remove the
// endpoints of a dropped collection, and does not count replies that come from a pool.
func (w *worker) advertise() error {
	identity := micro.ServiceIdentity{Name: serviceName, ID: w.id, Version: "0.0.0", Metadata: map[string]string{}}
	if version := strings.TrimPrefix(w.Version, "v"); semanticVersion.MatchString(version) {
		identity.Version = version
	}
	started := time.Now().UTC()
	answers := map[micro.Verb]func() any{
		micro.PingVerb: func() any { return micro.Ping{ServiceIdentity: identity, Type: micro.PingResponseType} },
		micro.InfoVerb: func() any {
			info := micro.Info{ServiceIdentity: identity, Type: micro.InfoResponseType, Description: "Cairn vector search"}
			info.Endpoints, info.Metadata = describeEndpoints(w, (*endpoint).info)
			return info
		},
		micro.StatsVerb: func() any {
			stats := micro.Stats{ServiceIdentity: identity, Type: micro.StatsResponseType, Started: started}
			stats.Endpoints, stats.Metadata = describeEndpoints(w, (*endpoint).stats)
			return stats
		},
	}
	for verb, answer := range answers {
		for _, scope := range [][2]string{{}, {serviceName}, {serviceName, w.id}} {
			subject, err := micro.ControlSubject(verb, scope[0], scope[1])
			if err == nil {
				err = w.listen(subject, func(msg *nats.Msg) { respond(msg, answer()) })
			}
			if err != nil {
				return fmt.Errorf("advertising the NATS service: %w", err)
			}
		}
	}
	return nil
}

// identityBytes is ample for all of a discovery reply but its endpoints.
const identityBytes = 512

// describeEndpoints describes as many endpoints as fit in a reply, those of awake collections first. The
// metadata counts the rest.
func describeEndpoints[T any](w *worker, describe func(*endpoint) T) (described []T, metadata map[string]string) {
	var awake, asleep []*endpoint
	for _, value := range w.inbox.endpoints.Range {
		if e := value.(*endpoint); e.replica.Loaded() {
			awake = append(awake, e)
		} else {
			asleep = append(asleep, e)
		}
	}
	for _, endpoints := range [][]*endpoint{awake, asleep} {
		slices.SortFunc(endpoints, func(a, b *endpoint) int { return strings.Compare(a.subject, b.subject) })
	}
	described, metadata = []T{}, map[string]string{}
	room := int(w.NATS.MaxPayload()) - identityBytes
	for i, e := range slices.Concat(awake, asleep) {
		description := describe(e)
		data, _ := json.Marshal(description) // it has only strings and numbers
		room -= len(data) + len(",")
		if room < 0 {
			metadata["endpoints_omitted"] = strconv.Itoa(len(awake) + len(asleep) - i)
			break
		}
		described = append(described, description)
	}
	return described, metadata
}

func (e *endpoint) name() string {
	if e.shard == op.AllShards {
		return fmt.Sprintf("%s-%s", e.replica.Name, e.handler.Op)
	}
	return fmt.Sprintf("%s-shard-%d-%s", e.replica.Name, e.shard, e.handler.Op)
}

func (e *endpoint) info() micro.EndpointInfo {
	return micro.EndpointInfo{
		Name: e.name(), Subject: e.subject, QueueGroup: serviceName,
		Metadata: map[string]string{"collection": e.replica.Name},
	}
}

func (e *endpoint) stats() *micro.EndpointStats {
	s := &micro.EndpointStats{
		Name: e.name(), Subject: e.subject, QueueGroup: serviceName,
		NumRequests: int(e.requests.Load()), NumErrors: int(e.failures.Load()), ProcessingTime: time.Duration(e.busy.Load()),
	}
	s.AverageProcessingTime = s.ProcessingTime / time.Duration(max(1, s.NumRequests))
	if last := e.lastFailure.Load(); last != nil {
		s.LastError = string(last.Code) // the message may quote another user's request
	}
	return s
}
