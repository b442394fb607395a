// Package op is the reads that a query worker answers, with a file for each.
//
// A read parses its keys, and then runs one or more rounds. A round is a [collector]: typed arguments, and a function
// that gives a typed partial result from one worker's shards. Scattering it returns the partial results of all the
// workers, which the read merges and writes as JSON. So the same code serves one shard or many, here or elsewhere.
package op

import (
	"context"
	"time"

	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/worker/query/replica"
)

// Handler reads the requests on one subject.
type Handler struct {
	Op    protocol.Op
	parse func(c *Call, body []byte) (answerer, error)
}

type answerer interface{ answer(*Call) error }

var (
	// Reads are what clients ask for.
	Reads = []Handler{searchRead, getRead, countRead, rowsRead, statusRead}
	// Rounds are what workers ask of each other's shards.
	Rounds = []Handler{nearest.handler(), summing.handler(), lookup.handler(), counting.handler(), listing.handler(), describing.handler()}
)

// Host is the worker that a read runs in. It does all of the read's waiting.
type Host interface {
	// View calls read with the view that the terms ask for, once there is one and the worker has room. It may call it
	// twice, if the first view proves damaged.
	View(read func(context.Context, *replica.View) error) error
	// FanOut is called before other workers are asked, and returns the context for that.
	FanOut() (context.Context, error)
	// Ask sends a round to one replica of a shard.
	Ask(ctx context.Context, shard int, op protocol.Op, body []byte) ([]byte, error)
	// Hold counts bytes that the read will keep while it waits for other workers.
	Hold(bytes int) error
	// Fit fails if a reply of a size over one message cannot be sent. Several goroutines may call it.
	Fit(size int) error
	// Cores returns how many the read may spread over.
	Cores() int
}

// Terms are the parts of a request that hold for all its rounds, on every shard.
type Terms struct {
	_ struct{} `cbor:",toarray"`
	replica.Want
	// Timeout bounds the whole request, unless it is zero.
	Timeout time.Duration
	// Filter stays as text while a request waits, because a parsed one can take a hundred times as much.
	Filter       []byte
	AllowPartial bool
}

// AllShards is the Shard of a client's request.
const AllShards = -1

// Call is one request being answered. It reuses its memory for the next. The host sets the first four fields.
type Call struct {
	Host         Host
	Replica      *replica.Replica
	Shard        int // the one that another worker asks about
	MessageBytes int // the most that one message can carry

	Terms
	read       answerer
	mayOmit    bool // whether the read takes allow_partial
	scanner    scanner
	out        []byte
	at         protocol.Position // the least of all the rounds so far
	atJSON     []byte            // its text, if that is known
	unanswered []string          // why each missing shard is
}

// Parse reads a request. The call refers to body until it is reset.
func (c *Call) Parse(h Handler, body []byte) (err error) {
	c.Terms = Terms{Want: replica.Want{Wait: protocol.DefaultWait}}
	c.read, err = h.parse(c, body)
	return err
}

// Answer returns the reply, which lasts until the next use of c. After a failure, it may be called again for another Replica.
func (c *Call) Answer() ([]byte, error) {
	c.out, c.at, c.atJSON, c.unanswered = c.out[:0], protocol.Position{}, nil, nil
	err := c.read.answer(c)
	return c.out, err
}

// GiveUpReply leaves the memory of the last reply to the caller.
func (c *Call) GiveUpReply() { c.out = nil }

// Bytes returns about how much memory the call has.
func (c *Call) Bytes() int { return 4*c.scanner.elements + cap(c.scanner.decoded) + cap(c.out) }

// Reset lets go of all but the call's own buffers.
func (c *Call) Reset() {
	*c = Call{scanner: scanner{values: c.scanner.values[:0], decoded: c.scanner.decoded}, out: c.out}
}

// fit fails as soon as the reply, with more bytes, is too large to send, before it takes more memory.
func (c *Call) fit(more int) error {
	if len(c.out)+more <= c.MessageBytes {
		return nil
	}
	return c.Host.Fit(len(c.out) + more)
}

func (c *Call) write(text string) { c.out = append(c.out, text...) }

func (c *Call) positionJSON() []byte {
	if c.atJSON == nil {
		c.atJSON = c.at.JSON()
	}
	return c.atJSON
}

// finish ends the reply with the position that it reflects.
func (c *Call) finish() { c.out = append(append(append(c.out, ','), c.positionJSON()...), '}') }
