package protocol

import (
	"reflect"
	"runtime"
	"slices"
	"strings"
	"sync"
	"weak"
)

// IncarnationHeader says which incarnation of a collection a request is for: the catalog's ID, which is new
// each time that the name is created. It is a header because older workers refuse a key that they do not know.
const IncarnationHeader = "Cairn-Incarnation"

// Unsure ends the name of an incarnation that may have been replaced by the time of a write. It means that one
// or a later one, so a worker must ask the store before it answers.
const Unsure = "?"

// Incarnations is the value of an IncarnationHeader: names with commas between. Merged receipts can have several.
type Incarnations string

// Names splits the list.
func (in Incarnations) Names() []string {
	return strings.FieldsFunc(string(in), func(r rune) bool { return r == ',' || r == ' ' })
}

// Only reports whether the list names id alone, or nothing, and is sure of it.
func (in Incarnations) Only(id string) bool {
	return in == "" || string(in) == id || !slices.ContainsFunc(in.Names(), func(name string) bool { return name != id })
}

// Excludes reports whether the list is sure of another incarnation than id.
func (in Incarnations) Excludes(id string) bool {
	return slices.ContainsFunc(in.Names(), func(name string) bool { return name != id && !strings.HasSuffix(name, Unsure) })
}

// Doubts reports whether the list is unsure of another incarnation than id.
func (in Incarnations) Doubts(id string) bool {
	return slices.ContainsFunc(in.Names(), func(name string) bool { return name != id+Unsure && strings.HasSuffix(name, Unsure) })
}

func (in Incarnations) union(other Incarnations) Incarnations {
	names := slices.Concat(in.Names(), other.Names())
	slices.Sort(names)
	return Incarnations(strings.Join(slices.Compact(names), ","))
}

// RecreatedError returns the error for a request that names a former incarnation of a collection.
func RecreatedError(collection string) *Error {
	return Errorf(Recreated, "collection %q was re-created, so offsets from before then mean nothing: "+
		"read without them, and write again any rows that are missing", collection)
}

// Released programs range over Offsets, compare them and send them as JSON, so the map can have no key but its
// partitions. What it says about incarnations is therefore kept here, under the map's identity, until the map is
// collected. So it goes wherever the map itself does, and not into a copy.
var labels = struct {
	sync.Mutex
	of map[weak.Pointer[byte]][]label
}{of: map[weak.Pointer[byte]][]label{}}

// A label is about one collection, because a receipt also serves for the others that read the same topic.
type label struct {
	collection   string
	incarnations Incarnations
}

func (o Offsets) identity() *byte { return (*byte)(reflect.ValueOf(o).UnsafePointer()) }

// labels returns a list that nobody changes.
func (o Offsets) labels() []label {
	if o == nil {
		return nil
	}
	key := weak.Make(o.identity())
	labels.Lock()
	defer labels.Unlock()
	return labels.of[key]
}

func (o Offsets) setLabels(list []label) {
	if o == nil {
		return
	}
	key := weak.Make(o.identity())
	labels.Lock()
	defer labels.Unlock()
	if _, known := labels.of[key]; !known {
		runtime.AddCleanup(o.identity(), forgetLabels, key)
	}
	labels.of[key] = list
}

func forgetLabels(key weak.Pointer[byte]) {
	labels.Lock()
	defer labels.Unlock()
	delete(labels.of, key)
}

// Incarnation returns which incarnation of a collection the offsets belong to, or "" for plain offsets. A copy of
// the map, or its JSON, is plain: keep this text beside it, and give it to SetIncarnation.
func (o Offsets) Incarnation(collection string) string {
	for _, l := range o.labels() {
		if l.collection == collection {
			return string(l.incarnations)
		}
	}
	return ""
}

// SetIncarnation says which incarnation of a collection the offsets belong to. "" makes them plain.
func (o Offsets) SetIncarnation(collection, incarnation string) {
	others := slices.DeleteFunc(slices.Clone(o.labels()), func(l label) bool { return l.collection == collection })
	o.setLabels(append(others, label{collection, Incarnations(incarnation)}))
}

// mergeLabels is called before the offsets are merged. An empty map may have been cleared, to be used again.
func (o Offsets) mergeLabels(other Offsets) {
	if len(o) == 0 {
		o.setLabels(other.labels())
		return
	}
	for _, l := range other.labels() {
		if own := Incarnations(o.Incarnation(l.collection)); own != l.incarnations {
			o.SetIncarnation(l.collection, string(own.union(l.incarnations)))
		}
	}
}
