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

// filterFlag is --filter.
type filterFlag struct {
	Filter *string `placeholder:"JSON" help:"Only rows whose fields match."`
}

func (f filterFlag) parse() (*fields.Filter, error) {
	if f.Filter == nil {
		return fields.ParseFilter([]byte("{}"))
	}
	return fields.ParseFilter([]byte(*f.Filter))
}

func (f filterFlag) check() error {
	if _, err := f.parse(); err != nil {
		return fmt.Errorf("--filter: %w", err)
	}
	return nil
}

// value returns the filter as the client takes it.
func (f filterFlag) value() any {
	if f.Filter == nil {
		return nil
	}
	return json.RawMessage(*f.Filter)
}

// maxFieldsChecked bounds the requests that a hint may cost.
const maxFieldsChecked = 16

// unknownFields returns the fields that no row has, of those that the filter names and any others. It is only for
// hints, so it passes over what it cannot find out.
func (f filterFlag) unknownFields(ctx context.Context, cairn *client.Client, name collectionName, at client.Selection, others ...string) []string {
	parsed, err := f.parse()
	if err != nil {
		return nil
	}
	names := slices.Compact(slices.Sorted(slices.Values(append(parsed.Names(), others...))))
	names = slices.DeleteFunc(names, func(field string) bool { return field == "" })
	return slices.DeleteFunc(names[:min(len(names), maxFieldsChecked)], func(field string) bool {
		at.Filter = map[string]any{field: map[string]bool{"$exists": true}}
		reply, err := cairn.Count(ctx, string(name), at)
		return err != nil || reply.Count > 0
	})
}

// warnOfUnknownFields points out what is probably a misspelling, since a filter takes it as a missing field.
func (f filterFlag) warnOfUnknownFields(ctx context.Context, s *session, name collectionName, snapshot version, others ...string) {
	cairn, err := s.Client()
	if err != nil {
		return
	}
	// A shard that is missing must not hold up a result that is in hand.
	ctx, cancel := context.WithTimeout(ctx, hintPatience)
	defer cancel()
	if unknown := f.unknownFields(ctx, cairn, name, client.Selection{Snapshot: int64(snapshot)}, others...); len(unknown) > 0 {
		s.warn("%s. 'cairn status %s' lists the fields.", noRowHas(unknown), name)
	}
}

const hintPatience = time.Second

func noRowHas(unknown []string) string {
	quoted := make([]string, len(unknown))
	for i, field := range unknown {
		quoted[i] = fmt.Sprintf("%.64q", field)
	}
	return "No row has the field " + strings.Join(quoted, " or ")
}
