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

func (c *searchCommand) searchFile(ctx context.Context, cairn *client.Client, out *hitWriter) (at protocol.Position, _ error) {
	status, err := cairn.Status(ctx, string(c.Name), client.Receipt{})
	if err != nil {
		return at, err
	}
	opts := c.Files.options()
	opts.Dim, opts.VectorsOnly = status.Dim, true
	opts.Columns.Vector = status.VectorColumn
	file, err := openFile(ctx, out.console, c.Queries, opts)
	if err != nil {
		return at, err
	}
	defer file.Close()
	out.willStream()
	out.progress("searching", unknown)
	defer out.endProgress()

	for q := out.query; ; {
		chunk, err := readQueries(file, status.Schema, min(queriesPerChunk, max(hitsPerChunk/c.K/max(c.GroupSize, 1), 1)))
		switch {
		case err != nil:
			return at, fmt.Errorf("%s: %w", fileName(c.Queries), err)
		case len(chunk.results) == 0 && out.queries == 0:
			return at, fmt.Errorf("%s has no queries", fileName(c.Queries))
		case len(chunk.results) == 0:
			return at, nil
		case out.queries == 0 && chunk.wrongLengths.all(len(chunk.results)):
			return at, c.wrongDimension(fileName(c.Queries), chunk.wrongLengths.dim, status.Dim)
		}
		q.Vectors = chunk.vectors
		if len(q.Vectors) > 0 {
			reply, err := cairn.Search(ctx, string(c.Name), q)
			if err != nil {
				return at, err
			}
			chunk.fill(reply.Results)
			if at.Offsets == nil {
				at = reply.Position
			}
			at.Lower(reply.Position)
		}
		if err := out.write(chunk.results); err != nil {
			return at, err
		}
		out.progress("searched "+count(out.queries, "query"), shareRead(file))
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
