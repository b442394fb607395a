package jsonfile

import (
	"bytes"
	"encoding/json"
	"errors"
	"reflect"
	"testing"

	"golang.org/x/text/transform"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

// The parser keeps some bytes from its decoder, and strict rewrites others. Neither may change valid JSON.
func FuzzValidJSONKeepsItsMeaning(f *testing.F) {
	f.Add([]byte(`{"a": [1, -2.5e3], "[1": {"b": "[2, NaN,]// \" \\"}, "c": [[3], "]", [4, [5]]], "d": [6, {"e": []}]}`))
	f.Add([]byte(` [ 1 , 2 ] `))
	f.Fuzz(func(t *testing.T, text []byte) {
		meaning := func(text []byte) (v any, _ error) {
			dec := json.NewDecoder(bytes.NewReader(text))
			dec.UseNumber()
			err := dec.Decode(&v)
			return v, err
		}
		var p parser
		parsed, rest, err := p.parse(text)
		if !json.Valid(text) || err != nil && !errors.Is(err, errSyntax) { // or past a limit
			return
		}
		if err != nil || len(rest) > 0 || !bytes.Equal(parsed.raw(), bytes.TrimSpace(text)) {
			t.Fatalf("got %q and then %q, error %v", parsed.raw(), rest, err)
		}
		for _, n := range parsed {
			if !json.Valid(n.raw) {
				t.Fatalf("the member %q is %q", n.key, n.raw)
			}
		}
		strictText, _, err := transform.Bytes(new(strict), text)
		must.OK(t, err)
		if !reflect.DeepEqual(must.Get(meaning(strictText)), must.Get(meaning(text))) {
			t.Fatalf("strict gave %q", strictText)
		}
	})
}
