package protocol

import (
	"encoding/json"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestAMergedReceiptKeepsEveryIncarnationThroughJSON(t *testing.T) {
	first := NewReceipt("c", "B", Offsets{0: 1})
	total := first
	for _, r := range []Receipt{{Offsets: Offsets{1: 2}}, NewReceipt("c", "B", Offsets{0: 3}), NewReceipt("d", "D", nil), NewReceipt("c", "A?", nil), {}} {
		total.Merge(r)
	}
	var copied Receipt
	must.OK(t, json.Unmarshal(must.Get(json.Marshal(total)), &copied))
	want := []Receipt{{Offsets{0: 3, 1: 2}, map[string]Incarnations{"c": "A?,B", "d": "D"}}, NewReceipt("c", "B", Offsets{0: 1})}
	if diff := cmp.Diff(want, []Receipt{copied, first}); diff != "" {
		t.Error(diff)
	}
}
