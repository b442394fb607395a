package cli

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/cairn-search/cairn/arrowio"
	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/protocol"
)

// A file of queries is read, answered and printed in chunks, so that memory stays bounded.
const (
	queriesPerChunk = 1024
	hitsPerChunk    = 1 << 18
)

func (c *searchCommand) searchFile(ctx context.Context, s *session, q client.Query) error {
	cairn, err := s.Client()
	if err != nil {
		return err
	}
	settings, err := s.ServedSettings(ctx, string(c.Name))
	if err != nil {
		return err
	}
	opts := c.Files.options()
	opts.Dim, opts.VectorsOnly = settings.Dim, true
	opts.Columns.Vector = settings.VectorColumn
	file, err := openFile(ctx, s.console, c.Queries, opts)
	if err != nil {
		return err
	}
	defer file.Close()
	progress := s.trackOutput("searching")
	defer progress.stop()

	out := hitWriter{session: s, query: q, numbered: true}
	var position *protocol.Position
	for {
		chunk, err := readQueries(file, settings.Schema, min(queriesPerChunk, max(hitsPerChunk/c.K/max(c.GroupSize, 1), 1)))
		switch {
		case err != nil:
			return fmt.Errorf("%s: %w", fileName(c.Queries), err)
		case len(chunk.results) == 0 && out.queries == 0:
			return fmt.Errorf("%s has no queries", fileName(c.Queries))
		case len(chunk.results) == 0:
			progress.stop()
			c.Filter.warnOfUnknownFields(ctx, s, c.Name, c.Read.Snapshot, c.GroupBy)
			return out.finish(orZero(position))
		case out.queries == 0 && chunk.wrongLengths.all(len(chunk.results)):
			return c.wrongDimension(fileName(c.Queries), chunk.wrongLengths.dim, settings.Dim)
		}
		q.Vectors = chunk.vectors
		if len(q.Vectors) > 0 {
			reply, err := cairn.Search(ctx, string(c.Name), q)
			if err != nil {
				return err
			}
			chunk.fill(reply.Results)
			if position == nil {
				position = &reply.Position
			}
			position.Lower(reply.Position)
		}
		if err := out.write(chunk.results); err != nil {
			return err
		}
		progress.set("searched "+count(out.queries, "query"), shareRead(file))
	}
}

// queryChunk has a result for each query read, and the vectors of those that can be asked.
type queryChunk struct {
	results      []client.Result
	vectors      [][]float32
	wrongLengths wrongLengths
}

func readQueries(file *arrowio.Reader, schema index.Schema, most int) (chunk queryChunk, err error) {
	for len(chunk.results) < most {
		row, err := file.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		if _, bad := errors.AsType[*arrowio.RowError](err); err != nil && !bad {
			return chunk, err
		}
		if err == nil {
			chunk.wrongLengths.see(row.Vector, schema.Dim)
			if err = schema.CheckVector(row.Vector); err != nil {
				err = fmt.Errorf("%s: %w", file.Place(), err)
			}
		}
		result := client.Result{Hits: []client.Hit{}}
		if err != nil {
			result.Error = protocol.Errorf(protocol.BadRequest, "%v", err)
		} else {
			chunk.vectors = append(chunk.vectors, row.Vector)
		}
		chunk.results = append(chunk.results, result)
	}
	return chunk, nil
}

// fill puts the answers to the vectors in their places.
func (c *queryChunk) fill(answers []client.Result) {
	for i := range c.results {
		if c.results[i].Error == nil && len(answers) > 0 {
			c.results[i], answers = answers[0], answers[1:]
		}
	}
}
