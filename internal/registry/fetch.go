package registry

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/sr"
)

// fetch asks for a schema and those that it refers to, and compiles them.
func (r *Registry) fetch(ctx context.Context, schema ref, withSubjects bool) (_ *entry, err error) {
	e := new(entry)
	var found sr.SubjectSchema
	if schema.guid != "" {
		found, err = r.client.SchemaByGUID(ctx, schema.guid)
	} else if found.Schema, err = r.client.SchemaByID(ctx, schema.id); err == nil && withSubjects {
		e.subjects, err = r.client.SubjectsByID(sr.WithParams(ctx, sr.ShowDeleted), schema.id)
	}
	var references []reference
	if err == nil {
		references, err = r.references(ctx, found.References, nil, map[string]bool{})
	}
	if withSubjects && e.subjects == nil {
		e.subjects = []string{}
	}
	switch {
	case isMissing(err):
		e.err, e.firstAsked, e.lastAsked = fmt.Errorf("the schema registry says: %w", err), time.Now(), time.Now()
	case errors.Is(err, errReferences):
		e.err = err
	case err != nil:
		return nil, describe(err)
	case found.Type == sr.TypeProtobuf:
		e.format, e.err = compileProtobuf(found.Schema.Schema, references)
		e.hasIndexes = e.err == nil
	case found.Type == sr.TypeJSON:
		e.format, e.err = compileJSONSchema(found.Schema.Schema, references)
	default:
		e.format, e.err = compileAvro(found.Schema.Schema, references)
	}
	return e, nil
}

// isMissing goes by the registry's own codes. A plain 404 is as likely from a proxy, or a wrong URL.
func isMissing(err error) bool {
	refusal, ok := errors.AsType[*sr.ResponseError](err)
	return ok && slices.Contains([]int{sr.ErrSubjectNotFound.Code, sr.ErrVersionNotFound.Code, sr.ErrSchemaNotFound.Code}, refusal.ErrorCode)
}

func describe(err error) error {
	if refusal, ok := errors.AsType[*sr.ResponseError](err); ok {
		return fmt.Errorf("the schema registry answers %d %s: %.200s", refusal.StatusCode, http.StatusText(refusal.StatusCode), refusal.Message)
	}
	return fmt.Errorf("cannot reach the schema registry: %w", err)
}

// reference is a schema that another imports under a name.
type reference struct{ name, text string }

var errReferences = fmt.Errorf("it refers to more than %d others", maxReferences)

// references appends to all the schemas that are wanted, each after those that it refers to.
func (r *Registry) references(ctx context.Context, wanted []sr.SchemaReference, all []reference, seen map[string]bool) ([]reference, error) {
	for _, w := range wanted {
		if seen[w.Name] {
			continue
		} else if seen[w.Name] = true; len(seen) > maxReferences {
			return nil, errReferences
		}
		found, err := r.client.SchemaByVersion(sr.WithParams(ctx, sr.ShowDeleted), w.Subject, w.Version)
		if err == nil {
			all, err = r.references(ctx, found.References, all, seen)
		}
		if err != nil {
			return nil, err
		}
		all = append(all, reference{w.Name, found.Schema.Schema})
	}
	return all, nil
}
