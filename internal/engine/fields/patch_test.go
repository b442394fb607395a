package fields

import (
	"math/rand/v2"
	"reflect"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

// mergePatch is the algorithm of RFC 7396.
func mergePatch(target, patch any) any {
	members, isObject := patch.(object)
	if !isObject {
		return patch
	}
	merged, isObject := target.(object)
	if !isObject {
		merged = object{}
	}
	for name, v := range members {
		if v == nil {
			delete(merged, name)
		} else {
			merged[name] = mergePatch(merged[name], v)
		}
	}
	return merged
}

// randomObject gives every object a member that has a value, since a stored row does not keep an empty object.
func randomObject(rng *rand.Rand, depth int) object {
	o := object{"n": rng.Int64N(9)}
	for _, name := range []string{"a", "ab", "b"} {
		switch choice := rng.IntN(6); {
		case choice == 0 && depth > 0, choice == 1 && depth > 0:
			o[name] = randomObject(rng, depth-1)
		case choice > 2:
			o[name] = []any{nil, "text", []any{object{"a": true}}}[choice-3]
		}
	}
	return o
}

func TestAPatchIsAJSONMergePatch(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	stored := func(f object) object { return must.Get(Decode(must.Get(Append(nil, f)), nil)) }
	for range 3000 {
		row, patch := randomObject(rng, 2), randomObject(rng, 2)
		logged := must.Get(DecodeValueless(must.Get(AppendValueless(nil, patch)), stored(patch)))
		got := stored(Patch(stored(row), logged))
		if want := stored(mergePatch(row, patch).(object)); !reflect.DeepEqual(got, want) {
			t.Fatalf("the patch %v gave %v, want %v", patch, got, want)
		}
	}
}

func TestFillTakesWholeObjectsFromTheOldRow(t *testing.T) {
	old := object{"meta.a": 1, "meta.b.c": 2, "metal": 3, "text": "old", "dropped": true}
	filled, lacking, unsure := Fill(old, object{"meta": Unchanged, "text": "new"})
	if want := (object{"meta.a": 1, "meta.b.c": 2, "text": "new"}); !reflect.DeepEqual(filled, want) || lacking || unsure {
		t.Errorf("got %v, lacking %t, unsure %t", filled, lacking, unsure)
	}
}
