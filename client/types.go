package client

import (
	"fmt"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/protocol"
)

// Row is one write. Set ID, Fields, and Vector or else NoVector. With the Kind [Delete] it needs only its ID, and with
// [Patch] its ID and what is to change.
type Row = index.Row

// The kinds of write. The zero Kind is Put.
const (
	Put    = index.Put
	Delete = index.Delete
	Patch  = index.Patch
)

// Receipt stands for some writes. It has their Offsets, and the Incarnations of the collections that have them, so a
// read that is given it is never answered from a dropped collection of the same name. It survives JSON. Its method
// Merge(other Receipt) adds another write's receipt.
type Receipt = protocol.Receipt

// Offsets maps each Kafka partition to its next offset.
type Offsets = protocol.Offsets

// The replies mirror the JSON in docs/protocol.md, and marshal to it. All have the fields
//
//	Snapshot      int64   // the version searched, or 0 before the first build
//	Offsets       Offsets // the writes that are reflected
//	Incarnation   string  // new each time that the name is created
//	MissingShards []int   // the shards left out of a partial reply
//
// and the method Receipt(collection), which lets a later read be at least as fresh.
// In the fields of a row, numbers are [encoding/json.Number] and timestamps are RFC 3339 strings.
type (
	// SearchReply has Results, a [Result] for each query, in order.
	SearchReply = protocol.SearchReply
	// Result has Hits, a list of [Hit] with the nearest first, or else Error, an *[Error].
	Result = protocol.Result
	// Hit has ID, Distance, and what was asked for of Fields, Vector and Group.
	Hit = protocol.Hit
	// GetReply has Rows, a [Record] for each id that exists, and Missing, the other ids.
	GetReply = protocol.GetReply
	// CountReply has Count.
	CountReply = protocol.CountReply
	// RowsReply has Rows, a page of [Record], and the Cursor of the next page, or "" on the last.
	RowsReply = protocol.RowsReply
	// Record has a stored row's ID, Fields and Vector, which is nil if it has none.
	Record = protocol.Record
	// Status has a collection's Name, [Settings], Shards, Rows, TailRows, RowsWithoutVector, Fields, MoreFields, Rejected,
	// UnappliedPatches, Calibration, [LiveRecall], WorstRecall, Raised, Stale and Problems.
	Status = protocol.Status
	// LiveRecall has the mean Recall of the searches at the default target, and how many Queries were audited for it.
	LiveRecall = protocol.LiveRecall
	// KindRecall has a Kind of search, its audited Recall, its Target, and how many Queries were audited.
	KindRecall = protocol.KindRecall
	// RaisedEffort has a Kind of search that missed its target, and how many times the calibrated Reach it now gets.
	RaisedEffort = protocol.RaisedEffort
	// Settings has a collection's [index.Schema], Topic, the Partitions it was created with, and its ReadOnly,
	// IDColumn, VectorColumn, ExcludeColumns, NullVector and Keyed.
	Settings = protocol.Settings
)

// Error is a failed read, with a Code and a Message. It wraps one of the errors below.
type Error = protocol.Error

// The kinds of failure, for [errors.Is]. The client has already retried what was worth retrying.
var (
	ErrBadRequest    error = protocol.BadRequest    // a bad vector, filter, row or name
	ErrLimitExceeded error = protocol.LimitExceeded // the request is past a limit
	ErrReplyTooLarge error = protocol.ReplyTooLarge // one query's hits pass 256 MiB
	ErrNotFound      error = protocol.NotFound      // no such collection or snapshot, or no row for an id in Like
	ErrExists        error = protocol.Exists        // Create was given a name that is taken
	ErrReadOnly      error = protocol.ReadOnly      // the topic is someone else's, and the collection was not created as Writable
	ErrRecreated     error = protocol.Recreated     // After is from before the collection was dropped and made again
	ErrOverloaded    error = protocol.Overloaded    // the query workers' queues stayed full
	ErrUnavailable   error = protocol.Unavailable   // no query worker runs, or a shard has none
	ErrTimeout       error = protocol.Timeout       // the deadline passed
)

// RowError says why Put or Delete refused a row. None of that call's rows were sent.
type RowError struct {
	Index int
	ID    string
	Err   error
}

func (e *RowError) Error() string { return fmt.Sprintf("row %d (id %.64q): %v", e.Index, e.ID, e.Err) }

// Unwrap returns the cause and [ErrBadRequest].
func (e *RowError) Unwrap() []error { return []error{e.Err, ErrBadRequest} }
