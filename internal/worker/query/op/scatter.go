package op

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/fxamacker/cbor/v2"

	"github.com/cairn-search/cairn/internal/collection/segment"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/worker/query/replica"
)

// collector is one kind of round. Its arguments and its partial result go between workers as CBOR, so a change to
// either type needs a new version in [protocol.ShardSubject].
type collector[Args, Partial any] struct {
	op      protocol.Op
	collect func(*local, *Args) (Partial, error)
}

// Strings go as bytes, since a group's need not be UTF-8. The options are constant, and valid.
var (
	encoding, _ = cbor.EncOptions{String: cbor.StringToByteString, FieldName: cbor.FieldNameToTextString}.EncMode()
	decoding, _ = cbor.DecOptions{ByteStringToString: cbor.ByteStringToStringAllowed}.DecMode()
)

type roundRequest[Args any] struct {
	_     struct{} `cbor:",toarray"`
	Terms Terms
	Args  *Args
}

type roundReply[Partial any] struct {
	_        struct{} `cbor:",toarray"`
	Snapshot int64
	Offsets  protocol.Offsets
	Partial  Partial
}

// scatter runs a round on this worker's shards, and on one replica of each of some others. It returns the partial
// results, this worker's first, and lowers the call's position to the least of theirs.
func (k collector[Args, Partial]) scatter(c *Call, others []int, args *Args) ([]Partial, error) {
	if len(others) == 0 {
		own, _, err := k.runLocal(c, args)
		return []Partial{own}, err
	}
	// The request names this worker's incarnation, so that a reply is never made of two.
	request := roundRequest[Args]{Terms: c.Terms, Args: args}
	request.Terms.Incarnations = protocol.Incarnations(c.Replica.Incarnation)
	body, err := encoding.Marshal(&request)
	if err != nil {
		return nil, err
	} else if len(body) > c.MessageBytes {
		return nil, protocol.Errorf(protocol.ReplyTooLarge, "the request to the other shards would be %d bytes: the limit is the NATS max_payload of %d; "+
			"ask for fewer queries or groups, or use a shorter filter", len(body), c.MessageBytes)
	}
	ctx, err := c.Host.FanOut()
	if err != nil {
		return nil, err
	}
	var asking sync.WaitGroup
	defer asking.Wait()
	ctx, abandon := context.WithCancel(ctx)
	defer abandon()
	bodies, errs := make([][]byte, len(others)), make([]error, len(others))
	for i, shard := range others {
		asking.Go(func() { bodies[i], errs[i] = c.Host.Ask(ctx, shard, k.op, body) })
	}
	own, size, err := k.runLocal(c, args)
	if err == nil {
		err = c.Host.Hold((len(others) + 1) * size) // the others' results will be about as large
	}
	if err != nil {
		return nil, err
	}
	asking.Wait()
	partials := append(make([]Partial, 0, len(others)+1), own)
	for i, shard := range others {
		if errs[i] != nil {
			if err := c.doWithout(shard, errs[i]); err != nil {
				return nil, err
			}
			continue
		}
		var reply roundReply[Partial]
		if err := decoding.Unmarshal(bodies[i], &reply); err != nil {
			return nil, fmt.Errorf("reading the reply of shard %d: %w", shard, err)
		}
		c.lower(protocol.Position{Snapshot: reply.Snapshot, Offsets: reply.Offsets})
		partials = append(partials, reply.Partial)
	}
	return partials, nil
}

// runLocal also returns about how many bytes the partial result has.
func (k collector[Args, Partial]) runLocal(c *Call, args *Args) (partial Partial, size int, _ error) {
	err := c.Host.View(func(ctx context.Context, v *replica.View) (err error) {
		l := newLocal(ctx, c, v)
		if partial, err = k.collect(l, args); err != nil {
			return err
		}
		size = int(l.size.Load())
		if c.at.Incarnation == "" {
			c.at, c.atJSON = v.Position, v.PositionJSON
		} else {
			c.lower(v.Position)
		}
		return nil
	})
	return partial, size, err
}

func (c *Call) lower(other protocol.Position) {
	if other.Snapshot < c.at.Snapshot || !other.Offsets.Covers(c.at.Offsets) || other.MissingShards != nil {
		c.at.Lower(other)
		c.atJSON = nil
	}
}

// doWithout notes that a shard is left out of the reply, or else returns the error that its failure gives the request.
func (c *Call) doWithout(shard int, err error) error {
	late := errors.Is(err, context.DeadlineExceeded)
	unreachable := errors.Is(err, protocol.Unavailable) || errors.Is(err, protocol.Overloaded)
	switch {
	case errors.Is(err, protocol.Recreated):
		c.Replica.CatalogAnnounced() // the worker that is behind soon finds out, so this is worth a retry
		return protocol.Errorf(protocol.Unavailable, "the collection was re-created, and not all of its query workers have followed yet")
	case c.AllowPartial && (unreachable || late && len(c.After) == 0): // with after, a late shard may only be waiting for a write
		c.lower(protocol.Position{Snapshot: c.at.Snapshot, Offsets: c.at.Offsets, MissingShards: []int{shard}})
		c.unanswered = append(c.unanswered, fmt.Sprintf("shard %d is missing: %v", shard, err))
		return nil
	case errors.Is(err, protocol.Unavailable):
		advice := ""
		if c.mayOmit {
			advice = ", or set allow_partial"
		}
		return protocol.Errorf(protocol.Unavailable, "shard %d is missing: %v; start `query --shard %[1]d`%[3]s", shard, err, advice)
	case late:
		return protocol.Errorf(protocol.Timeout, "shard %d did not answer within timeout_ms (%d)", shard, c.Timeout.Milliseconds())
	}
	return err
}

func (c *Call) shardOf(id string) int {
	return segment.ShardOf(id, len(c.Replica.Local)+len(c.Replica.Remote))
}

// remoteShardsOf returns the other workers' shards that some ids belong to.
func (c *Call) remoteShardsOf(ids []string) (shards []int) {
	for _, id := range ids {
		if shard := c.shardOf(id); !slices.Contains(shards, shard) && slices.Contains(c.Replica.Remote, shard) {
			shards = append(shards, shard)
		}
	}
	return shards
}

// omitted reports whether an id belongs to a shard that is left out of the reply.
func (c *Call) omitted(id string) bool { return slices.Contains(c.at.MissingShards, c.shardOf(id)) }

// handler answers other workers' scatters.
func (k collector[Args, Partial]) handler() Handler {
	return Handler{k.op, func(c *Call, body []byte) (answerer, error) {
		r := &round[Args, Partial]{collector: k}
		request := roundRequest[Args]{Args: &r.args}
		if err := decoding.Unmarshal(body, &request); err != nil {
			return nil, protocol.Errorf(protocol.BadRequest, "this subject is for query workers: %v", err)
		}
		c.Terms = request.Terms
		return r, nil
	}}
}

// round is another worker's request for the partial result of one shard.
type round[Args, Partial any] struct {
	collector[Args, Partial]
	args Args
}

func (r *round[Args, Partial]) answer(c *Call) error {
	partial, _, err := r.runLocal(c, &r.args)
	if err == nil {
		c.out, err = encoding.Marshal(&roundReply[Partial]{Snapshot: c.at.Snapshot, Offsets: c.at.Offsets, Partial: partial})
	}
	return err
}
