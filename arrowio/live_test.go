package arrowio

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/apache/arrow/go/v17/arrow"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

// slowly gives pieces through a pipe, with a minute of the test's clock after each.
func slowly(pieces ...string) io.ReadCloser {
	r, w := io.Pipe()
	go func() {
		defer w.Close()
		for _, piece := range pieces {
			if _, err := io.WriteString(w, piece); err != nil {
				return
			}
			time.Sleep(time.Minute)
		}
	}()
	return r
}

func TestEachRowOfAnOpenPipeComesAtOnce(t *testing.T) {
	batch := func(id string) arrow.Record {
		return batchOf(col("id", arrow.BinaryTypes.String, `["`+id+`"]`), col("vector", arrow.ListOf(arrow.PrimitiveTypes.Float32), "[[1, 2]]"))
	}
	const endMarker = 8
	one, two := stream(t, []arrow.Record{batch("a")}), stream(t, []arrow.Record{batch("a"), batch("b")})
	const burstRows = 5000
	burst := strings.Repeat(`{"id": "a", "vector": [1, 2]`+strings.Repeat(" ", 1000)+"}\n", burstRows)
	for name, c := range map[string]struct {
		pieces []string
		rows   []int // that each piece completes
	}{
		"lines":    {[]string{`{"id": "é", "vector": [1, 2]}` + "\n", `{"id": "b", "vec`, `tor": [1, 2]}` + "\n"}, []int{1, 0, 1}},
		"vectors":  {[]string{"[1, 2]\n", "[3, 4]\n"}, []int{1, 1}},
		"array":    {[]string{"[\n", `{"id": 1, "vector": [1, 2]},` + "\n", `{"id": 2, "vector": [1, 2]}` + "\n", "]"}, []int{0, 1, 1, 0}},
		"indented": {[]string{"{\n\"id\": 1,\n", "\"vector\": [1, 2]\n}\n", "{\n\"id\": 2,\n\"vector\": [1, 2]\n}\n"}, []int{0, 1, 1}},
		"burst":    {[]string{burst, `{"id": "b", "vector": [1, 2]}` + "\n"}, []int{burstRows, 1}},
		"arrow":    {[]string{string(one[:len(one)-endMarker]), string(two[len(one)-endMarker:])}, []int{1, 1}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				start := time.Now()
				r := must.Get(NewReader(slowly(c.pieces...), "", Options{}))
				defer r.Close()
				for piece, rows := range c.rows {
					for range rows {
						_, err := r.Next()
						if late := time.Since(start) - time.Duration(piece)*time.Minute; err != nil || late < 0 || late > time.Second {
							t.Fatalf("a row of piece %d came after %v, with the error %v", piece, late, err)
						}
					}
				}
				_, err := r.Next()
				wantError(t, err, "EOF")
			})
		})
	}
}

func TestAPauseInAPipeChangesNothing(t *testing.T) {
	late := textCase{name: "late cells", text: "id,vector,zip,later\n1,[1],12345,\n2,[2],01234,7\n"}
	for i, c := range slices.Concat(csvCases, jsonCases, []textCase{late}) {
		t.Run(fmt.Sprint(i, " ", c.name), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				describe := func(o outcome) string { return fmt.Sprint(show(o.rows), o.bad, o.notes, o.err) }
				want := describe(read(strings.NewReader(c.text), c.file, c.opts))
				for _, pieces := range [][]string{slices.Collect(strings.Lines(c.text)), strings.Split(c.text, "")} {
					in := slowly(pieces...)
					got := describe(read(in, c.file, c.opts))
					must.OK(t, in.Close())
					time.Sleep(time.Hour) // for the writer to end
					if got != want {
						t.Errorf("in %d pieces:\n got %s\nwant %s", len(pieces), got, want)
					}
				}
			})
		})
	}
}
