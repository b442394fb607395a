package stream

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strconv"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"
)

// A broker that is cut off from the controller goes on answering with what it last knew: that it leads its
// partitions, and that a new topic does not exist. Nothing in its own reply gives it away, but the controller
// soon fences it, and the other brokers then leave it out of their list. So metadata is taken from two
// brokers that list each other.
const (
	witnesses = 2
	// hedgeAfter is how long a silent broker has before another is asked as well.
	hedgeAfter = 250 * time.Millisecond
	// secondOpinion is how long a reply waits for one that confirms it.
	secondOpinion = 3 * hedgeAfter
)

func hostPort(host string, port int32) string { return net.JoinHostPort(host, strconv.Itoa(int(port))) }

// report is one broker's account of the cluster.
type report struct {
	from    string
	brokers map[int32]string // addresses, by node id
	*kmsg.MetadataResponse
}

func (r report) lists(addr string) bool {
	for _, listed := range r.brokers {
		if listed == addr {
			return true
		}
	}
	return false
}

// askMetadata describes the cluster and the given topics, and never creates one.
func (c *Client) askMetadata(ctx context.Context, addr string, topics []string) (report, error) {
	req := kmsg.NewPtrMetadataRequest()
	req.Topics = make([]kmsg.MetadataRequestTopic, len(topics)) // nil would mean all
	for i := range topics {
		req.Topics[i].Topic = &topics[i]
	}
	res, err := call[*kmsg.MetadataResponse](ctx, c, addr, 0, req, anyVersion)
	if err != nil {
		return report{from: addr}, err
	}
	r := report{from: addr, brokers: make(map[int32]string, len(res.Brokers)), MetadataResponse: res}
	for _, b := range res.Brokers {
		r.brokers[b.NodeID] = hostPort(b.Host, b.Port)
	}
	return r, nil
}

// canvass is one round of asking brokers for metadata.
type canvass struct {
	client  *Client
	topics  []string
	asked   []string
	pending []string
	replies chan reply
	over    chan struct{}
	reports []report
	failure error
}

type reply struct {
	report
	err error
}

// canvass returns at least one report. They are confirmed if they come from two brokers that list each
// other, or from the only broker that there is.
func (c *Client) canvass(ctx context.Context, topics []string) (reports []report, confirmed bool, err error) {
	if err := ctx.Err(); err != nil {
		return nil, false, err
	}
	v := &canvass{client: c, topics: topics, replies: make(chan reply), over: make(chan struct{})}
	reports = v.run(ctx)
	confirmed = reports != nil
	if !confirmed {
		reports = v.reports
		confirmed = !slices.ContainsFunc(reports, func(r report) bool { return len(r.brokers) > 1 })
	}
	if len(reports) == 0 {
		// That is all a broker does when it is spoken to in the wrong way.
		if !c.reached.Load() && (c.tls == nil || c.sasl == nil) && errors.Is(v.failure, errHungUp) {
			return nil, false, fmt.Errorf("%w (does it need TLS or SASL?)", v.failure)
		}
		return nil, false, v.failure
	}
	c.reached.Store(true)
	c.brokers.learn(reports)
	return reports, confirmed, nil
}

// run returns two reports that confirm each other, or nil.
func (v *canvass) run(ctx context.Context) []report {
	defer v.dismiss()
	for range witnesses {
		v.askNext()
	}
	hedge := time.NewTicker(hedgeAfter)
	defer hedge.Stop()
	var enough <-chan time.Time
	for len(v.pending) > 0 {
		select {
		case r := <-v.replies:
			v.record(r)
		case <-hedge.C:
			v.askNext()
		case <-enough:
			return nil
		case <-ctx.Done():
			v.reports, v.failure = nil, cutShort(ctx, v.pending[0])
			return nil
		}
		if pair := v.pair(); pair != nil {
			return pair
		}
		if enough == nil && len(v.reports) > 0 {
			enough = time.After(secondOpinion)
		}
		if len(v.pending) == 0 {
			v.askNext()
		}
	}
	return nil
}

// askNext asks one more broker, if there is one: first those that the reports so far list.
func (v *canvass) askNext() {
	known := v.client.brokers.inOrder()
	var candidates []string
	for _, r := range v.reports {
		listed := slices.DeleteFunc(slices.Clone(known), func(addr string) bool { return !r.lists(addr) })
		candidates = slices.AppendSeq(append(candidates, listed...), maps.Values(r.brokers))
	}
	for _, addr := range append(candidates, known...) {
		if !slices.Contains(v.asked, addr) {
			v.ask(addr)
			return
		}
	}
}

// ask lets its request outlast the canvass. Otherwise a broker whose sign-in takes longer than
// secondOpinion would never get as far as a reply.
func (v *canvass) ask(addr string) {
	v.asked, v.pending = append(v.asked, addr), append(v.pending, addr)
	go func() {
		r, err := v.client.askMetadata(v.client.life, addr, v.topics)
		if v.client.life.Err() != nil {
			err = errClosed
		}
		select {
		case v.replies <- reply{r, err}:
		case <-v.over:
		}
	}()
}

func (v *canvass) record(r reply) {
	v.pending = slices.DeleteFunc(v.pending, func(addr string) bool { return addr == r.from })
	if r.err == nil {
		v.reports = append(v.reports, r.report)
		return
	}
	v.client.brokers.demote(r.from)
	// The first seed's failure says the most, unless another is one that waiting cannot cure.
	if v.failure == nil || transient(v.failure) && (!transient(r.err) || r.from == v.asked[0]) {
		v.failure = r.err
	}
}

func (v *canvass) dismiss() {
	close(v.over)
	for _, addr := range v.pending {
		v.client.brokers.demote(addr)
	}
}

func (v *canvass) pair() []report {
	for i, a := range v.reports {
		for _, b := range v.reports[:i] {
			if a.lists(b.from) && b.lists(a.from) {
				return []report{b, a}
			}
		}
	}
	return nil
}
