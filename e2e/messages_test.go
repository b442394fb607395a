//go:build !race

package e2e

import (
	"bytes"
	"math"
	"testing"
	"time"

	"github.com/apache/arrow/go/v17/arrow"
	"github.com/apache/arrow/go/v17/arrow/array"
	"github.com/apache/arrow/go/v17/arrow/ipc"
	"github.com/apache/arrow/go/v17/arrow/memory"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/cli/dev"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// null stands for a null element in the vectors given to arrowMessage.
const null = math.MaxFloat32

// arrowMessage writes rows[from:to] with Arrow's own writer, as a slice of a record of all the rows.
// A nil vector is written as null.
func arrowMessage(t *testing.T, list arrow.DataType, rows []index.Row, from, to int64) []byte {
	t.Helper()
	schema := arrow.NewSchema([]arrow.Field{{Name: "id", Type: arrow.BinaryTypes.String}, {Name: "vector", Type: list, Nullable: true}}, nil)
	b := array.NewRecordBuilder(memory.DefaultAllocator, schema)
	defer b.Release()
	vectors := b.Field(1).(array.ListLikeBuilder)
	elements := vectors.ValueBuilder().(*array.Float32Builder)
	for _, r := range rows {
		b.Field(0).(*array.StringBuilder).Append(r.ID)
		if r.Vector == nil {
			vectors.AppendNull()
			continue
		}
		vectors.Append(true)
		for _, x := range r.Vector {
			elements.AppendValues([]float32{x}, []bool{x != null})
		}
	}
	var value bytes.Buffer
	w := ipc.NewWriter(&value, ipc.WithSchema(schema))
	must.OK(t, w.Write(b.NewRecord().NewSlice(from, to)))
	must.OK(t, w.Close())
	return value.Bytes()
}

func TestSlicesAndNullsShiftNothing(t *testing.T) {
	t.Parallel()
	element := arrow.PrimitiveTypes.Float32
	bareAndPadded(t, 2, index.L2, 1, func(c *subject) {
		var ids, rejects []string
		for i, list := range []arrow.DataType{arrow.FixedSizeListOf(2, element), arrow.ListOf(element), arrow.LargeListOf(element)} {
			x := float32(i)
			rows := numbered(list.Name(), [][]float32{{x, 0}, {x, 1}, nil, {x, 3}, {x, null}, {x, 5}, {x, 6}})
			c.send(0, time.Now(), arrowMessage(c.t, list, rows, 1, 6))
			c.expect(rows[1], index.Row{ID: rows[2].ID, NoVector: true}, rows[3], rows[5])
			rejects = append(rejects, rows[4].ID+":null")
			for _, r := range rows {
				ids = append(ids, r.ID)
			}
		}
		c.wantRejects(rejects...)
		c.inEveryState(func(v *view) {
			v.wantRows(ids...)
			v.wantNearest(9, []float32{0.1, 0.2})
		})
	})
}

func TestWrongLengthsInOneBatch(t *testing.T) {
	t.Parallel()
	bareAndPadded(t, 4, index.L2, 1, func(c *subject) {
		c.put(row("old", 1, 1, 1, 1))
		batch := []index.Row{row("good", 2, 2, 2, 2), row("old", 3, 3, 3), row("long", 4, 4, 4, 4, 4)}
		c.send(0, time.Now(), arrowMessage(c.t, arrow.ListOf(arrow.PrimitiveTypes.Float32), batch, 0, 3))
		c.expect(batch[0])
		c.wantRejects("old:3 dimensions", "long:5 dimensions")
		c.inEveryState(func(v *view) {
			v.wantRows("good", "old", "long")
			v.wantNearest(2, []float32{3, 3, 3, 3})
		})
	})
}

func TestUnreadableMessagesBetweenGoodOnes(t *testing.T) {
	t.Parallel()
	s := ownStack(t)
	c := s.create(t, index.Schema{Dim: 2}, 1, 1)
	first, last, cut := row("first", 1, 0), row("last", 0, 1), message(t, row("cut", 1, 1))
	for _, value := range [][]byte{message(t, first), []byte("plain text"), cut[:len(cut)-20], nil, message(t, last)} {
		c.send(0, time.Now(), value)
	}
	c.expect(first, last)
	c.wantRejects(":", ":", ":")

	must.OK(t, s.Restart(t.Context(), dev.Ingest))
	c.put(row("after the restart", 2, 2))
	c.wantRejects(":", ":", ":")
	c.inEveryState(func(v *view) {
		v.wantRows("first", "cut", "last")
		v.wantNearest(10, []float32{1, 0})
	})
}
