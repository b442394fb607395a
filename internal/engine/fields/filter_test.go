package fields

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"
)

var sampleRows = []object{
	0: {"colour": "red", "price": 10, "tags": []string{"a", "d"}, "seen": time.Date(2024, 5, 1, 0, 0, 0, 0, time.UTC)},
	1: {"colour": "blue", "price": 29.5, "tags": []string{"b", "b"}, "seen": time.Date(2024, 5, 1, 12, 30, 0, 0, time.UTC)},
	2: {"colour": "Red", "price": "10", "tags": []string{}, "sold": true, "a.b": 1},
	3: {"price": int64(1<<53 + 1), "tags": "a", "sold": false, "seen": "2024-05-01"},
	4: {},
}

var sampleFilters = map[string][]uint32{
	`{}`:                {0, 1, 2, 3, 4},
	` null `:            {0, 1, 2, 3, 4},
	`{"$and": []}`:      {0, 1, 2, 3, 4},
	`{"$or": []}`:       {},
	`{"colour": "red"}`: {0},
	`{"colour": null}`:  {3, 4},
	`{"a.b": 1}`:        {2},
	`{"sold": false}`:   {3},
	`{"sold": 0}`:       {},

	`{"colour": {"$ne": "red"}}`:                   {1, 2, 3, 4},
	`{"colour": {"$ne": "red", "$exists": true}}`:  {1, 2},
	`{"colour": {"$in": ["blue", null]}}`:          {1, 3, 4},
	`{"colour": {"$in": []}}`:                      {},
	`{"price": 10.0}`:                              {0},
	`{"price": "10"}`:                              {2},
	`{"price": 9007199254740992}`:                  {},
	`{"price": {"$gt": 9007199254740992.0}}`:       {3},
	`{"price": {"$lt": 100000000000000000000000}}`: {0, 1, 3},
	`{"price": {"$not": {"$lt": 30}}}`:             {2, 3, 4},
	`{"price": {"$gt": 5}, "price": {"$lt": 20}}`:  {0},

	`{"tags": {"$elemMatch": {"$ne": "b"}}}`: {0},
	`{"tags": "a"}`:                          {0, 3},
	`{"tags": {"$exists": true}}`:            {0, 1, 2, 3},
	`{"tags": {"$nin": ["a", "z"]}}`:         {1, 2, 4},
	`{"tags": {"$gt": "a", "$lt": "c"}}`:     {1},
	`{"$and": [{"tags":"a"}, {"tags":"d"}]}`: {0},

	`{"seen": "2024-05-01T14:30:00+02:00"}`:         {1},
	`{"seen": "2024-05-01t12:30:00.000z"}`:          {1},
	`{"seen": "2024-05-01 12:30:00"}`:               {1},
	`{"seen": "2024-05-01T12:30"}`:                  {1},
	`{"seen": "2024-05-01"}`:                        {0, 3},
	`{"seen": {"$gt": "2024-05-01"}}`:               {1},
	`{"seen": {"$gte": 0}}`:                         {},
	`{"seen": {"$gt":"0000-01-01T00:00:00+23:00"}}`: {0, 1, 3},
}

func TestFilterLanguage(t *testing.T) {
	for name, in := range indexBothWays(t, encodeAll(t, sampleRows)) {
		for text, want := range sampleFilters {
			checkSelection(t, name+" "+text, in, mustParse(t, text), want)
		}
		if got := in.Select(nil).AppendRows(nil); len(got) != len(sampleRows) {
			t.Errorf("%s: a nil filter passed %v", name, got)
		}
	}
}

func nest(open, inner, closing string, depth int) string {
	return strings.Repeat(open, depth) + inner + strings.Repeat(closing, depth)
}

func alternatives(format string, n int) string {
	parts := make([]string, n)
	for i := range parts {
		parts[i] = fmt.Sprintf(format, i)
	}
	return `{"$or":[` + strings.Join(parts, ",") + `]}`
}

func TestParseFilterErrors(t *testing.T) {
	for text, want := range map[string]string{
		``:                              "invalid JSON: unexpected EOF",
		`{"a": 1`:                       "invalid JSON",
		`{"a": 1,}`:                     "invalid JSON",
		`{"a": 1]`:                      "invalid JSON",
		`{"a": 1} {}`:                   "more after the closing brace",
		"{\"a\": \"\xff\"}":             "not UTF-8",
		`"red"`:                         "want an object",
		`{"$eq": 1}`:                    `unknown operator "$eq" here`,
		`{"a": {"$regex": "x"}}`:        `field "a": unknown operator "$regex"`,
		`{"a": {"b": 1}}`:               `field "a": unknown operator "b"`,
		`{"a": {}}`:                     "no operator",
		`{"a": [1]}`:                    "use $in",
		`{"a": {"$eq": [1]}}`:           "$eq compares strings, numbers, booleans and null, not a list",
		`{"a": {"$in": 1}}`:             "$in takes a list of values, not a number",
		`{"a": {"$nin": [{}]}}`:         "not an object",
		`{"a": {"$gt": true}}`:          "$gt takes a number, string or timestamp, not a boolean",
		`{"a": {"$lte": null}}`:         "not null",
		`{"a": {"$gt": 1, "$lt": "z"}}`: "one bound is a number and another a string",
		`{"a": {"$exists": 1}}`:         "$exists takes true or false",
		`{"a": 1e999}`:                  "too large",
		`{"$or": {"a": 1}}`:             "$or takes a list of filters, not an object",
		`{"$and": [1]}`:                 "want an object",
		`{"$not": [{}]}`:                "not a list",

		nest(`{"$not":`, `{"a":1}`, `}`, maxDepth+1):                              "the limit is 16",
		nest(`{"$and":[`, `{"a":1}`, `]}`, 100000):                                "the limit is 16",
		`{"a":` + nest(`{"$not":`, `{"$gt":1}`, `}`, 17) + `}`:                    "the limit is 16",
		nest(`{"a":{"$elemMatch":`, `{"a":1}`, `}}`, 100000):                      "the limit is 16",
		`{"a":{"$elemMatch":` + alternatives(`{"f%d":1}`, maxConditions+1) + `}}`: "the limit is 4096",
		alternatives(`{"f%d":1}`, maxConditions+1):                                "the limit is 4096",
	} {
		_, err := ParseFilter([]byte(text))
		if err == nil || !strings.Contains(err.Error(), want) || errors.Is(err, ErrLimit) != strings.Contains(want, "limit") {
			t.Errorf("%.60s: got %v, want %s", text, err, want)
		}
	}
}

func TestFiltersAtTheLimits(t *testing.T) {
	set := indexBothWays(t, encodeAll(t, sampleRows))["set"]
	for _, text := range []string{
		nest(`{"$not":`, `{"price":10}`, `}`, maxDepth),
		nest(`{"$or":[`, `{"price":10}`, `]}`, maxDepth),
		alternatives(`{"price":%d}`, 2*maxConditions), // one condition
	} {
		checkSelection(t, text[:20], set, mustParse(t, text), []uint32{0})
	}
}

func FuzzParseFilter(f *testing.F) {
	for text := range sampleFilters {
		f.Add(text)
	}
	indexes := indexBothWays(f, encodeAll(f, sampleRows))
	f.Fuzz(func(t *testing.T, text string) {
		if filter, err := ParseFilter([]byte(text)); err == nil {
			want := indexes["set"].Select(filter).AppendRows(nil)
			for name, in := range indexes {
				checkSelection(t, name, in, filter, want)
			}
		}
	})
}

func TestElemMatchAsksOneMemberForAll(t *testing.T) {
	rows := []object{
		{"parts": []any{object{"colour": "red", "size": "S"}, object{"colour": "blue", "size": "L"}}, "n": []any{1, 9}},
		{"parts": []any{object{"colour": "red", "size": "L"}}, "n": []any{5}},
		{"parts": object{"colour": "red", "size": "L"}, "n": 5},
	}
	for name, in := range indexBothWays(t, encodeAll(t, rows)) {
		for text, want := range map[string][]uint32{
			`{"parts.colour": "red", "parts.size": "L"}`:                          {0, 1, 2},
			`{"parts": {"$elemMatch": {"colour": "red", "size": "L"}}}`:           {1},
			`{"parts": {"$elemMatch": {"colour": {"$ne": "red"}}}}`:               {0},
			`{"parts": {"$not": {"$elemMatch": {"colour": "red", "size": "L"}}}}`: {0, 2},
			`{"n": {"$elemMatch": {"$gt": 2, "$ne": 9}}}`:                         {1},
		} {
			checkSelection(t, name+" "+text, in, mustParse(t, text), want)
		}
	}
}
