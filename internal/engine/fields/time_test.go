package fields

import (
	"encoding/json"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/cairn-search/cairn/internal/spill"
	"github.com/cairn-search/cairn/internal/testkit/fieldmodel"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestFormsOfATime(t *testing.T) {
	noon := time.Date(2024, 5, 1, 12, 0, 0, 0, time.UTC)
	for _, text := range []string{
		"2024-05-01T12:00:00Z", "2024-05-01t12:00:00.000z", "2024-05-01 14:00:00+02", "2024-05-01T07:00:00-0500",
		"2024-05-01T17:30+05:30", "2024-05-01T12:00", "2024-05-01 12:00:00.000000",
	} {
		if got, ok := parseTime(text); !ok || !got.Equal(noon) {
			t.Errorf("%q is %v, %v", text, got, ok)
		}
	}
	for _, text := range []string{"2024-05", "2024-13-01", "2024-05-01T", "2024-05-01 was a Wednesday", "2024-05-01T12:00:00+2", "2024-05-01-1"} {
		if got, ok := parseTime(text); ok {
			t.Errorf("%q is %v", text, got)
		}
	}
}

// asFormat1 indexes one field as format 1 did, with only the keys of text for its strings.
func asFormat1(t *testing.T, rows []object, field string) *Set {
	var arena spill.Arena
	defer arena.Close()
	b := newBuilder(&arena)
	for i, row := range rows {
		b.row = uint32(i)
		switch v := row[field].(type) {
		case nil:
		case string:
			b.use(nil, append([]byte{kindText}, v...))
		case []string:
			b.use(nil, []byte{kindList})
			b.use(nil, append([]byte{kindMember}, v[0]...))
		default:
			b.use(nil, must.Get(keyOf(v)))
		}
	}
	_, indexes := b.index(len(rows))
	names, none, w := newTableWriter(&arena), newTableWriter(&arena), writer{arena: &arena}
	names.add([]byte(field))
	for range rows {
		none.end()
	}
	w.ints(nil)
	for _, table := range []*tableWriter{none, names, indexes} {
		w.table(table)
	}
	set, err := Open(slices.Clone(w.data), len(rows), nil)
	if err != nil {
		t.Fatal(err)
	}
	return set
}

func TestFormat1FindsTimesThatAreText(t *testing.T) {
	for _, lists := range []bool{false, true} {
		g := newGenerator(5, 400)
		rows := make([]object, g.Rows)
		for i := range rows {
			row := g.Row(i)
			rows[i] = object{"stamp": row["stamp"]}
			if text, ok := row["stamp"].(string); ok && lists && i%3 == 0 {
				rows[i]["stamp"] = []string{text}
			} else if !ok {
				rows[i]["stamp"] = row["time"]
			}
		}
		set, tried := asFormat1(t, rows, "stamp"), 0
		for tried < 100 {
			filter := g.Filter(0)
			if filter["stamp"] == nil || len(filter) > 1 {
				continue
			}
			tried++
			var want []uint32
			for i, row := range rows {
				if fieldmodel.Passes(filter, "", row) {
					want = append(want, uint32(i))
				}
			}
			checkSelection(t, fmt.Sprint(filter), set, mustParse(t, string(must.Get(json.Marshal(filter)))), want)
		}
	}
}
