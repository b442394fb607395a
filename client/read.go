package client

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"slices"
	"unicode/utf8"

	"golang.org/x/sync/errgroup"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/section"
)

// Query is a search. Zero values ask for the defaults.
type Query struct {
	// Set Vector for one query or Vectors for any number. A bad Vector fails the search; a bad
	// one of Vectors has an Error in its own Result. Or set Like, to search near the mean of the rows with
	// those ids, which are then left out.
	Vector  []float32   `json:"-"`
	Vectors [][]float32 `json:"-"`
	Like    []string    `json:"like,omitzero"`
	// K is the number of hits for each query. The default is 10.
	K int `json:"k,omitzero"`
	// Recall is the mean recall wanted; the default is 0.95. Beam sets the effort directly, and
	// Exact scans every row.
	Recall float64 `json:"recall,omitzero"`
	Beam   int     `json:"beam,omitzero"`
	Exact  bool    `json:"exact,omitzero"`
	// Filter is anything that marshals to a filter, such as a map or a [json.RawMessage].
	Filter any `json:"filter,omitzero"`
	// MaxDistance, if set, drops hits beyond it.
	MaxDistance *float64 `json:"max_distance,omitzero"`
	// Fields names the fields to return with each hit. An object's name stands for its members, and "*" for all.
	Fields []string `json:"fields,omitzero"`
	// ReturnVectors gives each hit its Vector.
	ReturnVectors bool `json:"return_vectors,omitzero"`
	// GroupBy names a field. The hits are then the GroupSize nearest rows (one by default) of each of its K nearest
	// values, and each has its value as Group.
	GroupBy   string `json:"group_by,omitzero"`
	GroupSize int    `json:"group_size,omitzero"`
	// PageAfter asks for the hits that come after this one, the last of the page before.
	PageAfter *Hit `json:"page_after,omitzero"`
	// After makes the reply reflect the writes of a receipt.
	After Receipt `json:"-"`
	// Snapshot searches that retained version alone, with no later writes.
	Snapshot int64 `json:"snapshot,omitzero"`
	// AllowPartial accepts a reply that leaves out shards that cannot be reached.
	AllowPartial bool `json:"allow_partial,omitzero"`
}

type searchRequest struct {
	Query
	Vector  []byte   `json:"vector,omitzero"` // marshals as base64
	Vectors [][]byte `json:"vectors,omitzero"`
	terms
}

const (
	// Parts of a batch are kept small enough to spread over replicas and to end within a timeout.
	queriesPerPart      = 256
	exactQueriesPerPart = 16
	partsInFlight       = 4
	// A guess at what keeps a reply within one message.
	bytesPerHit, bytesPerElement = 64, 12
	// Room for the keys that are set as each part is sent.
	lateKeyBytes = 64
)

// Search finds the nearest rows. It splits a large batch into several requests.
func (c *Client) Search(ctx context.Context, collection string, q Query) (*SearchReply, error) {
	base := searchRequest{Query: q, terms: termsOf(q.After)}
	if err := q.check(); err != nil {
		return nil, err
	}
	if q.PageAfter != nil {
		base.PageAfter = &Hit{ID: q.PageAfter.ID, Distance: q.PageAfter.Distance}
	}
	if q.Vectors == nil {
		if q.Vector != nil {
			base.Vector = section.Bytes(q.Vector)
		}
		reply := new(SearchReply)
		if err := c.call(ctx, collection, protocol.OpSearch, &base, reply, &reply.Position); err != nil {
			return nil, err
		}
		return reply, nil
	}
	parts, err := inParts(ctx, q.Vectors, c.partSize(q, base), func(ctx context.Context, vectors [][]float32) (reply SearchReply, err error) {
		part := base
		part.Vectors = make([][]byte, len(vectors))
		for i, v := range vectors {
			part.Vectors[i] = section.Bytes(v)
		}
		err = c.call(ctx, collection, protocol.OpSearch, &part, &reply, &reply.Position)
		return reply, err
	})
	if err != nil {
		return nil, err
	}
	reply := &parts[0]
	for _, part := range parts[1:] {
		reply.Results = append(reply.Results, part.Results...)
		if err := join(collection, &reply.Position, part.Position); err != nil {
			return nil, err
		}
	}
	return reply, nil
}

func (q Query) check() error {
	switch {
	case (q.Vector == nil) == (q.Vectors == nil) && q.Like == nil, q.Like != nil && (q.Vector != nil || q.Vectors != nil):
		return protocol.Errorf(protocol.BadRequest, "set either Vector or Vectors or Like")
	case q.PageAfter != nil && len(q.Vectors) > 1:
		return protocol.Errorf(protocol.BadRequest, "PageAfter continues one search, so it cannot go with several Vectors")
	}
	return checkIDs(q.Like)
}

func checkIDs(ids []string) error {
	for _, id := range ids {
		if !utf8.ValidString(id) { // JSON would quietly turn it into another id
			return protocol.Errorf(protocol.BadRequest, "id %q is not UTF-8", id)
		}
	}
	return nil
}

// partSize returns how many of q's vectors to send at once.
func (c *Client) partSize(q Query, base searchRequest) int {
	dim := 0
	for _, v := range q.Vectors {
		dim = max(dim, len(v))
	}
	rest, _ := json.Marshal(base) // a failure shows when the first part is sent
	limit := c.payloadLimit()
	byRequest := (limit - len(rest) - protocol.HeaderRoom - lateKeyBytes) / (base64.StdEncoding.EncodedLen(4*dim) + len(`"",`))
	hitBytes := bytesPerHit
	if q.ReturnVectors {
		hitBytes += bytesPerElement * dim
	}
	byReply := limit / hitBytes / max(q.K, index.DefaultK) / max(q.GroupSize, 1)
	most := queriesPerPart
	if q.Exact {
		most = exactQueriesPerPart
	}
	return max(1, min(most, byRequest, byReply))
}

// Lookup asks for rows by id. Fields, if not nil, limits the fields returned. The rest is as in [Query].
type Lookup struct {
	IDs          []string `json:"ids"`
	Fields       []string `json:"fields,omitzero"`
	After        Receipt  `json:"-"`
	Snapshot     int64    `json:"snapshot,omitzero"`
	AllowPartial bool     `json:"allow_partial,omitzero"`
}

// idsPerPart fits the default payload limit even if every byte of every id needs escaping.
const idsPerPart = 256

// Get reads rows by id. It splits a long list into several requests.
func (c *Client) Get(ctx context.Context, collection string, l Lookup) (*GetReply, error) {
	if err := checkIDs(l.IDs); err != nil {
		return nil, err
	}
	parts, err := inParts(ctx, l.IDs, idsPerPart, func(ctx context.Context, ids []string) (reply GetReply, err error) {
		part := struct {
			Lookup
			terms
		}{l, termsOf(l.After)}
		part.IDs = append([]string{}, ids...)
		err = c.call(ctx, collection, protocol.OpGet, &part, &reply, &reply.Position)
		return reply, err
	})
	if err != nil {
		return nil, err
	}
	reply := &parts[0]
	for _, part := range parts[1:] {
		reply.Rows = append(reply.Rows, part.Rows...)
		reply.Missing = append(reply.Missing, part.Missing...)
		if err := join(collection, &reply.Position, part.Position); err != nil {
			return nil, err
		}
	}
	return reply, nil
}

// Status describes a collection. With a receipt, it first waits until those writes are searchable.
func (c *Client) Status(ctx context.Context, collection string, after Receipt) (*Status, error) {
	reply := new(Status)
	if err := c.call(ctx, collection, protocol.OpStatus, new(termsOf(after)), reply, &reply.Position); err != nil {
		return nil, err
	}
	return reply, nil
}

// inParts asks for items, size at a time, and returns at least one reply, in order.
func inParts[T, R any](ctx context.Context, items []T, size int, ask func(context.Context, []T) (R, error)) ([]R, error) {
	if len(items) <= size {
		return halving(ctx, items, ask)
	}
	replies := make([][]R, (len(items)+size-1)/size)
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(partsInFlight)
	for i := range replies {
		group.Go(func() (err error) {
			if err = ctx.Err(); err == nil {
				replies[i], err = halving(ctx, items[i*size:min(len(items), (i+1)*size)], ask)
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	return slices.Concat(replies...), nil
}

// halving asks for items at once, or in halves if the reply would be too large.
func halving[T, R any](ctx context.Context, items []T, ask func(context.Context, []T) (R, error)) ([]R, error) {
	reply, err := ask(ctx, items)
	if !errors.Is(err, ErrReplyTooLarge) || len(items) < 2 {
		return []R{reply}, err
	}
	first, err := halving(ctx, items[:len(items)/2], ask)
	if err != nil {
		return nil, err
	}
	second, err := halving(ctx, items[len(items)/2:], ask)
	return append(first, second...), err
}
