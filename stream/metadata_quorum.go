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
	quorumSize = 2
	// hedgeAfter is how long a silent broker has before another is asked as well.
	hedgeAfter = 250 * time.Millisecond
	// confirmWait is how long a reply waits for one that confirms it.
	confirmWait = 3 * hedgeAfter
)

func hostPort(host string, port int32) string { return net.JoinHostPort(host, strconv.Itoa(int(port))) }

// brokerView is one broker's account of the cluster.
type brokerView struct {
	from    string
	brokers map[int32]string // addresses, by node id
	*kmsg.MetadataResponse
}

func (r brokerView) lists(addr string) bool {
	return slices.Contains(slices.Collect(maps.Values(r.brokers)), addr)
}

// askMetadata describes the cluster and the given topics, and never creates one.
func (c *Client) askMetadata(ctx context.Context, addr string, topics []string) (brokerView, error) {
	req := kmsg.NewPtrMetadataRequest()
	req.Topics = make([]kmsg.MetadataRequestTopic, len(topics)) // nil would mean all
	for i := range topics {
		req.Topics[i].Topic = &topics[i]
	}
	res, err := call[*kmsg.MetadataResponse](ctx, c, addr, 0, req, anyVersion)
	if err != nil {
		return brokerView{from: addr}, err
	}
	r := brokerView{from: addr, brokers: make(map[int32]string, len(res.Brokers)), MetadataResponse: res}
	for _, b := range res.Brokers {
		r.brokers[b.NodeID] = hostPort(b.Host, b.Port)
	}
	return r, nil
}

// metadataQuorum is one round of asking brokers for metadata.
type metadataQuorum struct {
	client  *Client
	topics  []string
	asked   []string
	pending []string
	replies chan metadataReply
	over    chan struct{}
	views   []brokerView
	failure error
}

type metadataReply struct {
	brokerView
	err error
}

// askQuorum returns at least one view. They are confirmed if they come from two brokers that list each
// other, or from the only broker that there is.
func (c *Client) askQuorum(ctx context.Context, topics []string) (views []brokerView, confirmed bool, err error) {
	if err := ctx.Err(); err != nil {
		return nil, false, err
	}
	q := &metadataQuorum{client: c, topics: topics, replies: make(chan metadataReply), over: make(chan struct{})}
	views = q.run(ctx)
	confirmed = views != nil
	if !confirmed {
		views = q.views
		confirmed = !slices.ContainsFunc(views, func(r brokerView) bool { return len(r.brokers) > 1 })
	}
	if len(views) == 0 {
		// That is all a broker does when it is spoken to in the wrong way.
		if !c.reached.Load() && (c.tls == nil || c.sasl == nil) && errors.Is(q.failure, errHungUp) {
			return nil, false, fmt.Errorf("%w (does it need TLS or SASL?)", q.failure)
		}
		return nil, false, q.failure
	}
	c.reached.Store(true)
	c.brokers.learn(views)
	return views, confirmed, nil
}

// run returns two views that confirm each other, or nil.
func (q *metadataQuorum) run(ctx context.Context) []brokerView {
	defer q.finish()
	for range quorumSize {
		q.askNext()
	}
	hedge := time.NewTicker(hedgeAfter)
	defer hedge.Stop()
	var enough <-chan time.Time
	for len(q.pending) > 0 {
		select {
		case r := <-q.replies:
			q.record(r)
		case <-hedge.C:
			q.askNext()
		case <-enough:
			return nil
		case <-ctx.Done():
			q.views, q.failure = nil, contextError(ctx, q.pending[0])
			return nil
		}
		if pair := q.pair(); pair != nil {
			return pair
		}
		if enough == nil && len(q.views) > 0 {
			enough = time.After(confirmWait)
		}
		if len(q.pending) == 0 {
			q.askNext()
		}
	}
	return nil
}

// askNext asks one more broker, if there is one: first those that the views so far list.
func (q *metadataQuorum) askNext() {
	known := q.client.brokers.inOrder()
	var candidates []string
	for _, r := range q.views {
		listed := slices.DeleteFunc(slices.Clone(known), func(addr string) bool { return !r.lists(addr) })
		candidates = slices.AppendSeq(append(candidates, listed...), maps.Values(r.brokers))
	}
	for _, addr := range append(candidates, known...) {
		if !slices.Contains(q.asked, addr) {
			q.ask(addr)
			return
		}
	}
}

// ask lets its request outlast the quorum. Otherwise a broker whose sign-in takes longer than
// confirmWait would never get as far as a reply.
func (q *metadataQuorum) ask(addr string) {
	q.asked, q.pending = append(q.asked, addr), append(q.pending, addr)
	go func() {
		r, err := q.client.askMetadata(q.client.life, addr, q.topics)
		if q.client.life.Err() != nil {
			err = errClosed
		}
		select {
		case q.replies <- metadataReply{r, err}:
		case <-q.over:
		}
	}()
}

func (q *metadataQuorum) record(r metadataReply) {
	q.pending = slices.DeleteFunc(q.pending, func(addr string) bool { return addr == r.from })
	if r.err == nil {
		q.views = append(q.views, r.brokerView)
		return
	}
	q.client.brokers.demote(r.from)
	// The first seed's failure says the most, unless another is one that waiting cannot cure.
	if q.failure == nil || transient(q.failure) && (!transient(r.err) || r.from == q.asked[0]) {
		q.failure = r.err
	}
}

func (q *metadataQuorum) finish() {
	close(q.over)
	for _, addr := range q.pending {
		q.client.brokers.demote(addr)
	}
}

func (q *metadataQuorum) pair() []brokerView {
	for i, a := range q.views {
		for _, b := range q.views[:i] {
			if a.lists(b.from) && b.lists(a.from) {
				return []brokerView{b, a}
			}
		}
	}
	return nil
}
