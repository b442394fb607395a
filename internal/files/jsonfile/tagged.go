package jsonfile

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cairn-search/cairn/internal/files/connect"
	"github.com/cairn-search/cairn/internal/files/table"
)

// MongoDB's Extended JSON writes a value that JSON lacks as an object of one member, such as {"$oid": "…"}.
var tags = []string{table.DateKey, "$oid", "$uuid", "$numberInt", "$numberLong", "$numberDouble", "$numberDecimal"}

// isTagged reports whether an object may be such a value.
func isTagged(t tree) bool {
	return len(t) > 1 && t[1].size == len(t)-1 && bytes.HasPrefix(t[1].key, []byte("$")) && slices.Contains(tags, string(t[1].key))
}

// tagged returns the value that an object of one member stands for, or nil if it is just an object.
func tagged(tag string, member any) (any, error) {
	if millis, ok := member.(int64); ok && tag == table.DateKey {
		return connect.Clamp(time.UnixMilli(millis)), nil
	}
	text, ok := member.(string)
	switch {
	case !ok || !slices.Contains(tags, tag):
		return nil, nil
	case tag == table.DateKey:
		t, err := time.Parse(time.RFC3339Nano, text)
		if err != nil {
			return nil, fmt.Errorf("is %.40q, not an RFC 3339 time", text)
		}
		return t.UTC(), nil
	case !strings.HasPrefix(tag, "$number"):
		return text, nil
	case isInteger([]byte(text)) && tag != "$numberDouble":
		return table.Integer(text), nil
	}
	x, err := strconv.ParseFloat(text, 64)
	if err != nil {
		return nil, fmt.Errorf("is %.40q, not a number", text)
	}
	return x, nil
}
