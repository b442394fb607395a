package client

import (
	"cmp"
	"context"
	"encoding/json"
	"iter"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/protocol"
)

// Selection chooses rows. The zero Selection is all of them. Its fields are as in [Query].
type Selection struct {
	Filter   any     `json:"filter,omitzero"`
	After    Receipt `json:"-"`
	Snapshot int64   `json:"snapshot,omitzero"`
}

// Count returns the exact number of rows that pass a filter.
func (c *Client) Count(ctx context.Context, collection string, s Selection) (*CountReply, error) {
	reply := new(CountReply)
	body := struct {
		Selection
		terms
	}{s, termsOf(s.After)}
	if err := c.call(ctx, collection, protocol.OpCount, &body, reply, &reply.Position); err != nil {
		return nil, err
	}
	return reply, nil
}

// Listing asks for the rows that pass a filter, in order of id. A row that is live throughout
// comes exactly once. The fields without a comment are as in [Query].
type Listing struct {
	Filter any `json:"filter,omitzero"`
	// Fields, if not nil, limits the fields returned.
	Fields        []string `json:"fields,omitzero"`
	ReturnVectors bool     `json:"return_vectors,omitzero"`
	// Limit is the most rows that are wanted. Zero stands for 100 in [Client.Page], and for all in [Client.Rows].
	Limit int `json:"limit,omitzero"`
	// Cursor goes on from an earlier page.
	Cursor   string  `json:"cursor,omitzero"`
	After    Receipt `json:"-"`
	Snapshot int64   `json:"snapshot,omitzero"`
}

// Page returns the next rows of a listing. It may have fewer than Limit and still not be the last.
func (c *Client) Page(ctx context.Context, collection string, l Listing) (*RowsReply, error) {
	reply := new(RowsReply)
	body := struct {
		Listing
		terms
	}{l, termsOf(l.After)}
	if err := c.call(ctx, collection, protocol.OpRows, &body, reply, &reply.Position); err != nil {
		return nil, err
	}
	return reply, nil
}

// Pages yields all the pages of a listing, until they have Limit rows. An error is the last thing that it yields.
func (c *Client) Pages(ctx context.Context, collection string, l Listing) iter.Seq2[*RowsReply, error] {
	return func(yield func(*RowsReply, error) bool) {
		next, left := l, l.Limit
		for size := protocol.MaxRows; ; {
			next.Limit = min(size, cmp.Or(left, size))
			page, err := c.Page(ctx, collection, next)
			if !yield(page, err) || err != nil || page.Cursor == "" || len(page.Rows) == left {
				return
			}
			// A page ends where the message is full, and rows that were found for it beyond that are wasted work.
			size, next.Cursor = min(2*len(page.Rows), protocol.MaxRows), page.Cursor
			left = max(left-len(page.Rows), 0)
		}
	}
}

// Rows is [Client.Pages], a row at a time.
func (c *Client) Rows(ctx context.Context, collection string, l Listing) iter.Seq2[Record, error] {
	return func(yield func(Record, error) bool) {
		for page, err := range c.Pages(ctx, collection, l) {
			if err != nil {
				yield(Record{}, err)
				return
			}
			for _, row := range page.Rows {
				if !yield(row, nil) {
					return
				}
			}
		}
	}
}

// Latest returns a receipt for every write that Kafka has acknowledged, whoever made it.
func (c *Client) Latest(ctx context.Context, collection string) (Receipt, error) {
	kafka, t, err := c.connect(ctx, collection)
	if err != nil {
		return Receipt{}, err
	}
	ends, err := kafka.HighWatermarks(ctx, t.Topic)
	if err != nil {
		return Receipt{}, err
	}
	offsets := Offsets{}
	for partition, end := range ends {
		offsets[int32(partition)] = end
	}
	// Kafka does not say whose offsets these are. A worker settles that now, or else at each read with the receipt.
	t.unsure = true
	named := t.incarnationOf(offsets)
	ctx, cancel := context.WithTimeout(ctx, targetPatience)
	defer cancel()
	if named != "" {
		status, err := c.Status(ctx, collection, protocol.NewReceipt(collection, named, nil))
		if err == nil {
			named = status.Incarnation
		}
	}
	return protocol.NewReceipt(collection, named, offsets), nil
}

// DeleteWhere deletes the rows that pass a filter, having seen every write that was acknowledged before the call.
// It lists them, and each goes only if it has not been written or patched since. It returns how many it has listed and
// sent deletes for, and their receipt, even with an error. A filter with no condition is refused: see [Client.DeleteAll].
func (c *Client) DeleteWhere(ctx context.Context, collection string, filter any) (int, Receipt, error) {
	text, err := json.Marshal(filter)
	if err != nil {
		return 0, Receipt{}, protocol.Errorf(protocol.BadRequest, "encoding the filter: %v", err)
	}
	if parsed, err := fields.ParseFilter(text); err == nil && parsed.IsEmpty() { // a worker names any other fault
		return 0, Receipt{}, protocol.Errorf(protocol.BadRequest, "the filter has no condition: use DeleteAll to delete every row")
	}
	return c.deleteListed(ctx, collection, json.RawMessage(text))
}

// DeleteAll is [Client.DeleteWhere] for every row.
func (c *Client) DeleteAll(ctx context.Context, collection string) (int, Receipt, error) {
	return c.deleteListed(ctx, collection, nil)
}

func (c *Client) deleteListed(ctx context.Context, collection string, filter any) (deleted int, _ Receipt, _ error) {
	var before Receipt
	_, t, err := c.connect(ctx, collection)
	if err == nil {
		err = t.CheckWritable(collection)
	}
	if err == nil {
		before, err = c.Latest(ctx, collection)
	}
	if err != nil {
		return 0, Receipt{}, err
	}
	// The receipt covers what was seen as well as the deletes, so a read after it cannot be older than the listing.
	receipt := Receipt{}
	for page, err := range c.Pages(ctx, collection, Listing{Filter: filter, Fields: []string{}, After: before}) {
		if err != nil {
			return deleted, receipt, err
		}
		written, err := c.write(ctx, collection, func(t target) ([][]Row, error) { return t.deletesOf(page, filter == nil), nil })
		if err != nil {
			return deleted, receipt, err
		}
		receipt.Merge(page.Receipt(collection))
		receipt.Merge(written)
		deleted += len(page.Rows)
	}
	return deleted, receipt, nil
}

// deletesOf returns, by partition, the deletes of a page's rows as they were listed. Each goes to the partition that has its row,
// so that no clock has a say. If all rows are to go, it does not matter which version does, and a plain delete serves.
func (t target) deletesOf(page *RowsReply, all bool) [][]Row {
	var byPartition [][]Row
	for _, listed := range page.Rows {
		p := *cmp.Or(listed.Partition, new(protocol.PartitionOf(listed.ID, t.Partitions)))
		row := Row{Kind: index.ConditionalDelete, ID: listed.ID, Before: page.Offsets[int32(p)]}
		if all && listed.Partition == nil {
			row.Kind = Delete
		}
		for len(byPartition) <= p { // one shard may know of an added partition before the page's offsets do
			byPartition = append(byPartition, nil)
		}
		byPartition[p] = append(byPartition[p], row)
	}
	return byPartition
}
