//go:build !race

package e2e

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/admin"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

func (v *view) wantCount(filter string, want int) {
	v.t.Helper()
	s := client.Selection{Filter: v.where(filter, nil).filter, After: v.c.written}
	if got := must.Get(v.client.Count(v.t.Context(), v.c.Name, s)).Count; got != want {
		v.t.Errorf("%s passes %d rows, want %d", filter, got, want)
	}
}

func TestTimesThatArriveAsText(t *testing.T) {
	t.Parallel()
	c := newSubject(t, 2, index.L2, 1)
	var lines []string
	for minute := range 24 * 60 {
		at := time.Date(2024, 5, 1, 0, minute, 0, 0, time.UTC).In(time.FixedZone("", []int{0, 2, -5}[minute%3]*3600)).Format(time.RFC3339)
		lines = append(lines, fmt.Sprintf(`{"id": %d, "vector": [%[1]d, 0], "at": %q}`, minute, at))
		c.expect(index.Row{ID: fmt.Sprint(minute), Vector: []float32{float32(minute), 0}, Fields: map[string]any{"at": at}})
	}
	c.send(0, time.Now(), []byte(strings.Join(lines, "\n")))
	c.inEveryState(func(v *view) {
		v.wantCount(`{"at": {"$gte": "2024-05-01T06:00:00Z", "$lt": "2024-05-01T14:00:00+02:00"}}`, 360)
		v.wantCount(`{"at": {"$gte": "2024-05", "$lt": "2024-06"}}`, 24*60-100) // as text, which is of April for a third of five hours
		v.wantRows("1", "2")
	})
}

func TestARowThatIsReadAndWrittenBackStillMatches(t *testing.T) {
	t.Parallel()
	c := newSubject(t, 2, index.L2, 1)
	noon := time.Date(2024, 5, 1, 12, 0, 0, 0, time.UTC)
	r := row("a", 1, 2)
	r.Fields = map[string]any{
		"at": noon, "rating": float32(4.7), "groups": []int{3, 12}, "text": strings.Repeat("é<", 35000),
		"meta": map[string]any{"parts": []map[string]any{{"at": noon}}},
	}
	c.put(r)
	for range 2 {
		c.warm().wantCount(`{"at": {"$gt": "2024-05-01T13:00:00+02:00"}, "rating": {"$gte": 4.7}, "groups": 12, "meta.parts.at": "2024-05-01T07:00:00-05:00"}`, 1)
		got := must.Get(c.stack.client.Get(t.Context(), c.Name, client.Lookup{IDs: []string{"a"}})).Rows[0]
		if got.Fields["text"] != r.Fields["text"] {
			t.Error("105 kB of text did not come back")
		}
		c.put(index.Row{ID: got.ID, Vector: got.Vector, Fields: got.Fields})
	}
	if got, want := c.warm().status().Fields, []string{"at", "groups", "meta.parts", "meta.parts.at", "rating", "text"}; !slices.Equal(got, want) {
		t.Errorf("status lists %q, want %q", got, want)
	}
}

func TestStatusSaysWhenMessagesAreNotBecomingRows(t *testing.T) {
	t.Parallel()
	c := newSubject(t, 2, index.L2, 1)
	wantProblem := func(want string) {
		t.Helper()
		must.Eventually(t, "the problem "+want, func() bool {
			served := must.Get(c.stack.client.Status(t.Context(), c.Name, c.written)).Problems
			return len(served) == min(len(want), 1) && strings.Contains(strings.Join(served, ""), want)
		})
		if all := must.Get(c.stack.Admin().Status(t.Context(), c.Name)).Problems; len(all) != min(len(want), 1) {
			t.Errorf("the operator sees %q, want %q", all, want)
		}
	}
	c.send(0, time.Now(), []byte("plain text"))
	wantProblem("every message so far")
	c.send(0, time.Now(), []byte(`{"id": 1, "vector": [1]}`))
	wantProblem("the latest reason: vector has 1 dimensions")
	c.put(row("good", 1, 2))
	c.send(0, time.Now(), []byte("one slip"))
	wantProblem("")
	for range 20 {
		c.send(0, time.Now(), []byte("a new format"))
	}
	wantProblem("every message of partition 0 from offset 3 on")
	c.put(row("good", 1, 2))
	wantProblem("")
}

func TestTheClientWritesAKeyedCollection(t *testing.T) {
	t.Parallel()
	messages := protocol.Messages{IDColumn: "sku", VectorColumn: "e", Keyed: true}
	c := shared.createAs(t, admin.Settings{Schema: index.Schema{Dim: 2}, Partitions: 2, Messages: messages})
	c.put(row("a", 1, 2), row(`{"sku": "a"}`, 3, 4), row("\x00", 5, 6), row("b", 7, 8), deletion("b"))
	c.inEveryState(func(v *view) { v.wantRows("a", `{"sku": "a"}`, "\x00", "b") })

	if _, _, err := c.stack.client.DeleteWhere(t.Context(), c.Name, map[string]any{}); !errors.Is(err, client.ErrBadRequest) {
		t.Errorf("an empty filter: %v", err)
	}
	n, receipt, err := c.stack.client.DeleteAll(t.Context(), c.Name)
	must.OK(t, err)
	c.written.Merge(receipt)
	c.warm().wantCount(`{}`, 0)
	tombstones := 0
	for m, err := range c.stack.kafka.Scan(t.Context(), c.Topic) {
		must.OK(t, err)
		if m.Value == nil && m.Key != nil {
			tombstones++
		}
	}
	if n != 3 || tombstones != 4 {
		t.Errorf("deleted %d rows, and the topic has %d tombstones", n, tombstones)
	}
}
