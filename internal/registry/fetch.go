package registry

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/twmb/franz-go/pkg/sr"
)

// maxReferences bounds the schemas that one may draw on.
const maxReferences = 1000

// fetch asks for a schema and those that it refers to, and compiles them. It fails if the registry gives no answer about them.
func (r *Registry) fetch(ctx context.Context, schema ref, withSubjects bool) (_ *entry, err error) {
	var found sr.SubjectSchema
	var uses []sr.SubjectVersion
	if schema.guid != "" {
		found, err = r.client.SchemaByGUID(ctx, schema.guid)
	} else if found.Schema, err = r.client.SchemaByID(ctx, schema.id); err == nil && withSubjects {
		uses, err = r.client.SchemaVersionsByID(sr.WithParams(ctx, sr.ShowDeleted), schema.id)
	}
	e := new(entry)
	if withSubjects {
		e.subjects = make([]string, len(uses))
		for i, use := range uses {
			e.subjects[i] = use.Subject
		}
	}
	var references []reference
	if err == nil {
		references, err = r.references(ctx, found.References, nil, map[string]bool{})
	}
	switch text := found.Schema.Schema; {
	case isMissing(err):
		e.err = errUnknown
	case errors.Is(err, errReferences):
		e.err = err
	case err != nil:
		return nil, describe(err)
	case text == "":
		return nil, errors.New("what answers at --schema-registry is not a schema registry")
	case found.Type == sr.TypeProtobuf:
		e.format, e.err = compileProtobuf(text, references)
		e.hasIndexes = true
	case found.Type == sr.TypeJSON:
		e.format, e.err = compileJSONSchema(text, references)
	default:
		e.format, e.err = compileAvro(text, references)
	}
	return e, nil
}

var errUnknown = errors.New("the schema registry does not have it, or one that it refers to: check --schema-registry")

// isMissing goes by the registry's own codes. A plain 404 is as likely from a proxy, or a wrong URL.
func isMissing(err error) bool {
	refusal, ok := errors.AsType[*sr.ResponseError](err)
	return ok && slices.Contains([]int{sr.ErrSubjectNotFound.Code, sr.ErrVersionNotFound.Code, sr.ErrSchemaNotFound.Code}, refusal.ErrorCode)
}

func describe(err error) error {
	refusal, ok := errors.AsType[*sr.ResponseError](err)
	if !ok {
		return fmt.Errorf("cannot reach the schema registry: %w", err)
	}
	answer := fmt.Sprintf("the schema registry answers %d %s to %s", refusal.StatusCode, http.StatusText(refusal.StatusCode), refusal.URL)
	if refusal.StatusCode == http.StatusUnauthorized || refusal.StatusCode == http.StatusForbidden {
		// Its own words could repeat the login.
		return errors.New(answer + ": check --schema-registry-user and --schema-registry-password, or --schema-registry-token")
	} else if refusal.ErrorCode != 0 {
		return fmt.Errorf("%s: %.200s", answer, refusal.Message)
	}
	return errors.New(answer)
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
