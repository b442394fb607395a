package index

import "github.com/cairn-search/cairn/internal/engine/fields"

// Filter chooses rows by their fields and ids. It never changes, so searches may share it.
type Filter struct {
	parsed *fields.Filter
}

// ParseFilter reads a filter written in JSON, such as {"colour": "red", "price": {"$lt": 30}}. A field
// takes a bare value, or $eq, $ne, $in, $nin, $gt, $gte, $lt, $lte and $exists. Filters combine with
// $and, $or and $not.
func ParseFilter(text []byte) (*Filter, error) {
	parsed, err := fields.ParseFilter(text)
	if err != nil {
		return nil, err
	}
	return &Filter{parsed}, nil
}

// orNil returns the parsed form of a filter that may be nil.
func (f *Filter) orNil() *fields.Filter {
	if f == nil {
		return nil
	}
	return f.parsed
}
