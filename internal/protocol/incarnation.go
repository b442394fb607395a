package protocol

import (
	"slices"
	"strings"
)

// IncarnationHeader says which incarnation of a collection a request is for: the catalog's ID, which is new
// each time that the name is created.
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

// HasUnconfirmedOther reports whether the list is unsure of another incarnation than id.
func (in Incarnations) HasUnconfirmedOther(id string) bool {
	return slices.ContainsFunc(in.Names(), func(name string) bool { return name != id+Unsure && strings.HasSuffix(name, Unsure) })
}

// Union returns the names in either list.
func (in Incarnations) Union(other Incarnations) Incarnations {
	if in == "" || other == "" {
		return in + other
	}
	names := slices.Concat(in.Names(), other.Names())
	slices.Sort(names)
	return Incarnations(strings.Join(slices.Compact(names), ","))
}

// RecreatedError returns the error for a request that names a former incarnation of a collection.
func RecreatedError(collection string) *Error {
	return Errorf(Recreated, "collection %q was re-created, so offsets from before then mean nothing: "+
		"read without them, and write again any rows that are missing", collection)
}
