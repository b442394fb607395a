package query

import (
	"errors"
	"iter"
	"strconv"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/protocol"
)

const (
	// largeReplyBytes bounds the replies in parts that a worker is writing or keeping. Two of the largest fit.
	largeReplyBytes = 2 * protocol.MaxReply
	// reserveStep keeps a large reply from taking that budget's lock for each hit.
	reserveStep = 1 << 20
)

func (t *task) payloadLimit() int { return int(t.served.worker.NATS.MaxPayload()) }

func (t *task) takesParts() bool { return t.msg.Header.Get(protocol.PartsHeader) != "" }

// checkSize fails as soon as the reply is too large to send, before it takes more memory.
func (t *task) checkSize() error {
	size := int64(len(t.out))
	switch {
	case size <= t.reserved || len(t.out) <= t.payloadLimit():
		return nil
	case !t.takesParts():
		return t.tooLarge()
	case size > protocol.MaxReply:
		return protocol.Errorf(protocol.ReplyTooLarge, "the reply is too large: the limit is %d MiB; ask for fewer fields, or a smaller k", protocol.MaxReply>>20)
	}
	more := min(size+reserveStep, protocol.MaxReply) - t.reserved
	if !t.served.worker.largeReplies.TryAcquire(more) {
		return errOverloaded
	}
	t.reserved += more
	return nil
}

func (t *task) tooLarge() error {
	return protocol.Errorf(protocol.ReplyTooLarge,
		"the reply is too large: the limit is the NATS max_payload of %d bytes; ask for fewer queries, ids or fields, or a smaller k",
		t.payloadLimit())
}

// send publishes t.out. If NATS is down the client sees silence, and asks again.
func (t *task) send() error {
	w := t.served.worker
	if err := t.checkSize(); err != nil {
		return err
	}
	if len(t.out) <= t.payloadLimit() {
		if errors.Is(w.NATS.Publish(t.msg.Reply, t.out), nats.ErrMaxPayload) { // a new server has a lower limit
			return t.tooLarge()
		}
		return nil
	}
	body, reserved := t.out, t.reserved
	t.out, t.reserved = nil, 0
	return protocol.ReplyInParts(t.served.ctx, w.NATS, t.msg, body, func() { w.largeReplies.Release(reserved) })
}

// closeReply ends the reply's last list, and then the reply.
func (t *task) closeReply(position []byte) {
	t.out = append(append(append(t.out, "],"...), position...), '}')
}

func (t *task) openResults() { t.out = append(t.out[:0], `{"results":[`...) }

// writeResult adds one query's hits to a search reply, or else what is wrong with the query.
func (t *task) writeResult(i int, hits iter.Seq2[index.Hit, error], bad *protocol.Error) error {
	t.out = protocol.AppendComma(t.out, i)
	if bad != nil && t.Single {
		return bad
	}
	if bad != nil {
		t.out = protocol.AppendFailure(t.out, bad)
		return nil
	}
	t.out = append(t.out, `{"hits":[`...)
	n := 0
	for hit, err := range hits {
		if err != nil {
			return err
		}
		t.out = protocol.AppendHit(protocol.AppendComma(t.out, n), hit)
		n++
		if err := t.checkSize(); err != nil {
			return err
		}
	}
	t.out = append(t.out, "]}"...)
	return nil
}

// writeRecords writes a get reply. An id whose shard was not asked is left out of it.
func (t *task) writeRecords(position []byte, lookUp func(id string) (record protocol.Record, found, asked bool)) error {
	var missing []string
	t.out = append(t.out[:0], `{"rows":[`...)
	rows := 0
	for _, id := range t.IDs {
		if record, found, asked := lookUp(id); found {
			t.out = protocol.AppendRecord(protocol.AppendComma(t.out, rows), record)
			rows++
		} else if asked {
			missing = append(missing, id)
		}
		if err := t.checkSize(); err != nil {
			return err
		}
	}
	t.out = append(t.out, `],"missing":[`...)
	for i, id := range missing {
		t.out = protocol.AppendString(protocol.AppendComma(t.out, i), id)
	}
	t.closeReply(position)
	return nil
}

func (t *task) writeCount(position []byte, n int) {
	t.out = strconv.AppendInt(append(t.out[:0], `{"count":`...), int64(n), 10)
	t.out = append(append(append(t.out, ','), position...), '}')
}

// writePage writes as many rows as the request's limit and one message allow, and at least one. More says that
// there are others after those given.
func (t *task) writePage(position protocol.Position, more bool, rows iter.Seq2[protocol.Record, error]) error {
	ending := position.Append(nil)
	cursor := protocol.Cursor{Offsets: position.Offsets, Incarnation: position.Incarnation}
	if t.Snapshot != 0 {
		cursor.Offsets = nil // they would mean nothing to a version, and are no use to wait for
	}
	// A cursor repeats the position and an id, in base64. At worst each byte of the id is an escape.
	const perIDByte, spare = 8, 64
	room := t.payloadLimit() - 3*len(ending) - spare
	t.out = append(t.out[:0], `{"rows":[`...)
	n := 0
	for row, err := range rows {
		if err != nil {
			return err
		}
		before := len(t.out)
		t.out = protocol.AppendRecord(protocol.AppendComma(t.out, n), row)
		if n == t.Limit || n > 0 && len(t.out)+perIDByte*len(row.ID) > room {
			t.out, more = t.out[:before], true
			break
		}
		cursor.ID, n = row.ID, n+1
	}
	if more {
		ending = append(protocol.AppendString([]byte(`"cursor":`), cursor.String()), append([]byte{','}, ending...)...)
	}
	t.closeReply(ending)
	return nil
}
