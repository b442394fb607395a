package cli

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	columns "github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/protocol"
)

// version is the number of a snapshot. Zero stands for none being named.
type version int64

func (v *version) UnmarshalText(text []byte) error {
	n, err := strconv.ParseInt(string(text), 10, 64)
	if err != nil || n < 1 {
		return fmt.Errorf("%q is not a version: 'cairn snapshots' lists them", text)
	}
	*v = version(n)
	return nil
}

// pageAfter is the last hit of a page.
type pageAfter struct{ hit *client.Hit }

func (p *pageAfter) UnmarshalText(text []byte) error {
	number, id, _ := strings.Cut(string(text), ",")
	distance, err := strconv.ParseFloat(number, 64)
	if err != nil || id == "" || math.IsNaN(distance) || math.IsInf(distance, 0) {
		return fmt.Errorf("%q is not a distance and an id, such as 0.25,7", text)
	}
	p.hit = &client.Hit{ID: id, Distance: distance}
	return nil
}

// vector is numbers as people paste them, in the forms that a CSV cell may have.
type vector struct{ elements []float32 }

func (v *vector) UnmarshalText(text []byte) (err error) {
	v.elements, err = columns.AppendVector(nil, text)
	if err == nil && (len(v.elements) == 0 || slices.ContainsFunc(v.elements, func(x float32) bool { return math.IsInf(float64(x), 0) })) {
		return errors.New("needs numbers that fit float32")
	}
	return err
}

type searchCommand struct {
	selection
	Vector        vector    `xor:"query" placeholder:"1,2,3" help:"One query."`
	Queries       string    `xor:"query" placeholder:"FILE" predictor:"file" help:"A file of queries, in any format that load reads, or - for standard input."`
	Like          []string  `xor:"query" placeholder:"ID" help:"Search near the mean of these rows, and leave them out."`
	K             int       `short:"k" default:"10" placeholder:"N" help:"Hits for each query."`
	Recall        *float64  `xor:"effort" placeholder:"R" help:"Mean share of the true nearest rows to find (default 0.95)."`
	Beam          *int      `xor:"effort" placeholder:"N" help:"Set the effort directly: the candidates that the walk keeps."`
	Exact         bool      `xor:"effort" help:"Scan every row."`
	MaxDistance   *float64  `placeholder:"D" help:"Drop hits beyond this distance."`
	Fields        []string  `placeholder:"NAME" help:"Fields to return with each hit, or '*' for all."`
	ReturnVectors bool      `help:"Return each hit's vector."`
	GroupBy       string    `placeholder:"FIELD" help:"Find the nearest rows of the k nearest values of this field."`
	GroupSize     int       `placeholder:"N" help:"Hits for each of those values (default 1)."`
	PageAfter     pageAfter `placeholder:"DISTANCE,ID" help:"Go on after this hit, with its distance as --json gives it."`
	AllowPartial  bool      `help:"Answer even if a shard has no query worker."`
	Files         fileFlags `embed:""`
}

func (*searchCommand) Help() string {
	return `Smaller distances are nearer. Examples:

	cairn search docs --vector 0.1,-0.2,0.3 -k 5
	cairn search docs --queries queries.npy --recall 0.99 --json
	cairn search docs --queries q.jsonl --fields title,year --filter '{"year": {"$gte": 2020}}'
	cairn search docs --like 7,8 --group-by doc --fields '*'`
}

func (c *searchCommand) Validate() error {
	switch {
	case c.K < 1 || c.K > index.MaxK:
		return fmt.Errorf("-k is %d: the limit is 1 to %d", c.K, index.MaxK)
	case c.Recall != nil && !(*c.Recall > 0 && *c.Recall <= 1):
		return errors.New("--recall must be above 0 and at most 1, such as 0.99")
	case c.Beam != nil && *c.Beam < 1:
		return errors.New("--beam must be at least 1")
	case c.MaxDistance != nil && (math.IsNaN(*c.MaxDistance) || math.IsInf(*c.MaxDistance, 0)):
		return errors.New("--max-distance must be a finite number")
	case c.GroupSize < 0 || c.GroupSize > 0 && c.GroupBy == "":
		return errors.New("--group-size must be at least 1, and needs --group-by")
	case c.PageAfter.hit != nil && (c.Queries != "" || c.GroupBy != ""):
		return errors.New("--page-after continues one search, so it cannot go with --queries or --group-by")
	case c.Vector.elements == nil && c.Queries == "" && c.Like == nil && c.Name != "": // kong reports a missing name
		return errors.New("give --vector 1,2,3 or --queries FILE or --like ID")
	}
	return nil
}

func (c *searchCommand) Run(ctx context.Context, s *session, cairn *client.Client) error {
	q := client.Query{
		Vector: c.Vector.elements, K: c.K, Recall: orZero(c.Recall), Beam: orZero(c.Beam), Exact: c.Exact, MaxDistance: c.MaxDistance,
		Fields: c.Fields, Snapshot: int64(c.Snapshot), AllowPartial: c.AllowPartial,
		Filter: c.Filter.json, Like: c.Like, ReturnVectors: c.ReturnVectors, GroupBy: c.GroupBy, GroupSize: c.GroupSize, PageAfter: c.PageAfter.hit,
	}
	out, search := newHitWriter(s, q, c.Queries != ""), c.searchOne
	if c.Queries != "" {
		search = c.searchFile
	}
	position, err := search(ctx, cairn, out)
	if err != nil {
		return err
	}
	c.checkFields(ctx, s, cairn, c.GroupBy)
	return out.finish(position)
}

func orZero[T any](p *T) (zero T) {
	if p == nil {
		return zero
	}
	return *p
}

func (c *searchCommand) searchOne(ctx context.Context, cairn *client.Client, out *hitWriter) (protocol.Position, error) {
	reply, err := cairn.Search(ctx, string(c.Name), out.query)
	if errors.Is(err, client.ErrBadRequest) && c.Like == nil {
		if status, _ := cairn.Status(ctx, string(c.Name), client.Receipt{}); status != nil && status.Dim != len(c.Vector.elements) {
			err = c.wrongDimension("--vector", len(c.Vector.elements), status.Dim)
		}
	}
	if err != nil {
		return protocol.Position{}, err
	}
	return reply.Position, out.write(reply.Results)
}

func (c *searchCommand) wrongDimension(source string, got, want int) error {
	return fmt.Errorf("%s has %s, but collection %s has %d: make queries with the model that made its rows",
		source, count(got, "dimension"), c.Name, want)
}
