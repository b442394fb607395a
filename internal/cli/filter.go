package cli

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/engine/fields"
)

// filter is the value of --filter. The zero filter passes every row.
type filter struct {
	json      any      // as the client takes it
	names     []string // of the fields in it
	selective bool     // whether it has any condition
}

func (f *filter) UnmarshalText(text []byte) error {
	parsed, err := fields.ParseFilter(text)
	if err == nil {
		*f = filter{json.RawMessage(slices.Clone(text)), parsed.Names(), !parsed.IsEmpty()}
	}
	return err
}

// selection is the rows that a read is about.
type selection struct {
	Name     collectionName `arg:"" predictor:"collection" help:"The collection."`
	Filter   filter         `placeholder:"JSON" help:"Only rows whose fields match."`
	Snapshot version        `placeholder:"V" help:"Read this retained version alone, with no later writes."`
}

const (
	// maxFieldsChecked bounds the requests that a hint may cost.
	maxFieldsChecked = 16
	// A shard or a worker that is missing must not hold up a command for a hint's sake.
	hintPatience = time.Second
)

// checkFields warns of unknown fields in the filter, or among any others.
func (c selection) checkFields(ctx context.Context, s *session, cairn *client.Client, others ...string) {
	ctx, cancel := context.WithTimeout(ctx, hintPatience)
	defer cancel()
	s.warnOfUnknownFields(ctx, cairn, string(c.Name), client.Selection{Snapshot: int64(c.Snapshot)}, slices.Concat(c.Filter.names, others))
}

// warnOfUnknownFields names the fields that no row has, and reports whether there are any. Those are probably misspelt,
// and a filter takes them as missing. It is only a hint, so it passes over what it cannot find out.
func (s *session) warnOfUnknownFields(ctx context.Context, cairn *client.Client, name string, at client.Selection, names []string) bool {
	names = slices.Compact(slices.Sorted(slices.Values(names)))
	names = slices.DeleteFunc(names, func(field string) bool { return field == "" })
	var missing []string
	for _, field := range names[:min(len(names), maxFieldsChecked)] {
		at.Filter = map[string]any{field: map[string]bool{"$exists": true}}
		if reply, err := cairn.Count(ctx, name, at); err == nil && reply.Count == 0 {
			missing = append(missing, fmt.Sprintf("%.64q", field))
		}
	}
	if len(missing) > 0 {
		s.warn("No row has the field %s. 'cairn status %s' lists the fields.", strings.Join(missing, " or "), name)
	}
	return len(missing) > 0
}
