package bench

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"strconv"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/benchkit"
)

type liveResult struct {
	States []state `json:"states"`
}

type state struct {
	Name string `json:"name"`
	benchkit.Point
}

// live measures the default recall target on a clean snapshot, with a tail, and with deleted rows.
func (s *session) live(ctx context.Context) (result, error) {
	b, clean, err := s.openAll(ctx, "", build.Options{})
	if err != nil {
		return nil, err
	}
	withTail, tailErr := s.withTail(ctx, clean)
	thinned, deleteErr := s.withDeletes(ctx, b.snapshot, clean)
	if err := cmp.Or(tailErr, deleteErr); err != nil {
		return nil, err
	}
	p, err := benchkit.Compare(ctx, clean, withTail, thinned)
	if err != nil {
		return nil, err
	}
	return liveResult{[]state{{"clean", p[0]}, {"10% in the tail", p[1]}, {"30% deleted", p[2]}}}, nil
}

// withTail moves the searches to an index whose last tenth of the rows is newer than its snapshot.
func (s *session) withTail(ctx context.Context, searches benchkit.Searches) (benchkit.Searches, error) {
	older := s.set.Rows()
	older.Count -= older.Count / 10
	b, err := s.open(ctx, "-older", older, build.Options{})
	if err != nil {
		return searches, err
	}
	var newer []index.Row
	for i := older.Count; i < s.set.Base.Len(); i++ {
		newer = append(newer, index.Row{ID: strconv.Itoa(i), Vector: s.set.Base.At(i)})
	}
	searches.Index = b.Index
	return searches, b.Apply(newer)
}

// withDeletes moves the searches to an index from which three rows in ten have been deleted.
func (s *session) withDeletes(ctx context.Context, snapshot *index.Snapshot, searches benchkit.Searches) (_ benchkit.Searches, err error) {
	if searches.Index, err = index.New(s.set.Schema, snapshot); err != nil {
		return searches, err
	}
	n := s.set.Base.Len()
	var deletes []index.Row
	deleted := map[int32]bool{}
	for _, row := range rand.New(rand.NewPCG(1, 1)).Perm(n)[:n*3/10] {
		deletes = append(deletes, index.Row{ID: strconv.Itoa(row), Kind: index.Delete})
		deleted[int32(row)] = true
	}
	if err := searches.Index.Apply(deletes); err != nil {
		return searches, err
	}
	// What is left of a query's truth is nearly always enough, which saves a scan.
	searches.Truth = slices.Clone(searches.Truth)
	for i, truth := range searches.Truth {
		left := slices.DeleteFunc(slices.Clone(truth.Rows), func(row int32) bool { return deleted[row] })
		searches.Truth[i] = benchkit.Truth{Rows: left}
		if len(left) < index.DefaultK {
			exact, err := exactly(ctx, benchkit.Searches{Index: searches.Index, Queries: searches.Queries[i : i+1]})
			if err != nil {
				return searches, err
			}
			searches.Truth[i] = exact[0]
		}
	}
	return searches, nil
}

func (r liveResult) print(out benchkit.Report) {
	out.Line("STATE\tRECALL@10\tQUERIES/S\tOF CLEAN")
	for _, s := range r.States {
		out.Line("%s\t%.4f\t%.0f\t%.2f", s.Name, s.Recall, s.QPS, s.QPS/r.States[0].QPS)
	}
}
