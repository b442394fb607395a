package table

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// ErrNoVector starts the error for a file with no column that looks like a vector.
var ErrNoVector = errors.New("no vector column was found")

func (p *picker) namedVector() ([]int, error) {
	const flag = "--vector-column"
	col, err := p.named(flag, p.VectorColumn)
	if err == nil {
		if c := p.cols[col]; c.Kind != Numbers && c.Kind != Nested && c.Kind != Text && c.Kind != Null && !c.Kind.Numeric() {
			return nil, fmt.Errorf("%s: column %q holds %s, not numbers", flag, c.Name, c.Type)
		}
		return []int{col}, nil
	}
	firstName, lastName, isRun := strings.Cut(p.VectorColumn, "..")
	if !isRun {
		return nil, err
	}
	first, err1 := p.named(flag, firstName)
	last, err2 := p.named(flag, lastName)
	if err := cmp.Or(err1, err2); err != nil {
		return nil, err
	}
	if first > last {
		return nil, fmt.Errorf("%s: column %q comes after %q", flag, firstName, lastName)
	}
	var run []int
	for i := first; i <= last; i++ {
		run = append(run, i)
	}
	return run, nil
}

func (p *picker) isUsualVector(c Column) bool { return c.Name == p.UsualVector && p.UsualVector != "" }

// patchVector goes by the names that a message may use. A patch need not have a vector, so what only looks like one may be a field.
func (p *picker) patchVector() ([]int, error) {
	found := p.first(p.isUsualVector,
		func(c Column) bool { return strings.EqualFold(c.Name, VectorName) },
		func(c Column) bool { return strings.EqualFold(c.Name, OtherVectorName) && p.UsualVector == "" })
	if found != nil {
		return found[:1], nil
	}
	var name string
	if found = p.where(func(c Column) bool { return c.Kind == Numbers && (IsVectorName(c.Name) || hintsAtVector(c.Name)) }); found != nil {
		name = strconv.Quote(p.cols[found[0]].Name)
	} else if run, _ := p.numberedRun(); len(run) > 1 && len(run) == p.Dim {
		name = p.runName(run)
	} else {
		return nil, nil
	}
	return nil, fmt.Errorf("in a patch, %s could be the vector or a field: pass --vector-column %[1]s, or --vector-column %s", name, NoColumn)
}

func (p *picker) vector() ([]int, error) {
	if p.patches {
		return p.patchVector()
	}
	list := func(c Column) bool { return c.Kind == Numbers }
	found := p.first(
		p.isUsualVector,
		func(c Column) bool { return c.Name == VectorName && (list(c) || c.Kind == Null) },
		func(c Column) bool { return list(c) && IsVectorName(c.Name) },
		func(c Column) bool { return list(c) && hintsAtVector(c.Name) })
	if found == nil {
		// A few numbered columns, such as score1 and score2, do not outrank a list.
		run, err := p.numberedRun()
		found = p.where(list)
		if found == nil && (run != nil || err != nil) || len(run) == p.Dim && run != nil {
			return run, err
		}
	}
	if found == nil {
		found = p.where(func(c Column) bool {
			return IsVectorName(c.Name) && (c.Kind == Text || c.Kind == Null || c.Kind.Numeric() && p.Dim <= 1)
		})
	}
	if found == nil {
		run, err := p.plainRun()
		// A model gives one text's embedding the shape (1, d).
		found = p.where(func(c Column) bool { return c.Kind == Nested && IsVectorName(c.Name) })
		if found == nil || !errors.Is(err, ErrNoVector) {
			return run, err
		}
	}
	if len(found) == 1 {
		return found, nil
	}
	return nil, fmt.Errorf("the vector could be any of %s: choose with --vector-column", p.names(found))
}

// numberedRun finds columns such as v0, v1, v2, and puts them in the order of their numbers.
func (p *picker) numberedRun() ([]int, error) {
	families, numbers := map[string][]int{}, make([]int, len(p.cols))
	for _, col := range p.where(func(c Column) bool { return !c.Index && c.Kind != Numbers }) {
		name := strings.TrimRight(p.cols[col].Name, "]) ")
		stem := strings.TrimRight(name, "0123456789")
		if number, err := strconv.Atoi(name[len(stem):]); err == nil {
			families[plain(stem)], numbers[col] = append(families[plain(stem)], col), number
		}
	}
	var runs [][]int
	for _, stem := range slices.Sorted(maps.Keys(families)) {
		run := families[stem]
		slices.SortStableFunc(run, func(a, b int) int { return numbers[a] - numbers[b] })
		odd := slices.DeleteFunc(slices.Clone(run), func(col int) bool { return p.cols[col].Kind.Numeric() || p.cols[col].Kind == Null })
		if (len(run) > 1 || p.Dim == 1) && 2*len(odd) < len(run) {
			runs = append(runs, run)
		}
	}
	return p.oneRun(runs)
}

// numericRuns returns the runs of adjacent numeric columns, such as x, y, z.
func (p *picker) numericRuns() (runs [][]int, longest []int) {
	last := -2
	for _, col := range p.where(func(c Column) bool { return c.Kind.Numeric() && !c.Index }) {
		if col != last+1 {
			runs = append(runs, nil)
		}
		run := append(runs[len(runs)-1], col)
		runs[len(runs)-1], last = run, col
		if len(run) > len(longest) {
			longest = run
		}
	}
	return runs, longest
}

// LongestRun returns the longest run of adjacent numeric columns that leaves out the one named id.
func LongestRun(cols []Column, id string) []int {
	p := picker{cols: cols, taken: make([]bool, len(cols))}
	p.take(p.where(func(c Column) bool { return c.Name == id }))
	_, longest := p.numericRuns()
	return longest
}

// plainRun finds a run of numeric columns. Nothing but their count says that they
// are a vector, so it must be the dimension if that is known.
func (p *picker) plainRun() ([]int, error) {
	runs, longest := p.numericRuns()
	run, err := p.oneRun(slices.DeleteFunc(runs, func(run []int) bool { return len(run) != p.Dim && (p.Dim > 0 || len(run) < 2) }))
	if err != nil || run != nil {
		if run != nil {
			p.Note("vectors come from columns %s (--vector-column chooses others)", p.runName(run))
		}
		return run, err
	}
	hint := ""
	if len(longest) > 1 {
		hint = fmt.Sprintf(" (%d dimensions are wanted, and the longest run of numeric columns has %d)", p.Dim, len(longest))
	}
	return nil, fmt.Errorf("%w among %s%s: name it with --vector-column NAME, or a run of columns with --vector-column FIRST..LAST",
		ErrNoVector, Names(p.cols), hint)
}

func (p *picker) oneRun(runs [][]int) ([]int, error) {
	if fitting := slices.DeleteFunc(slices.Clone(runs), func(run []int) bool { return len(run) != p.Dim }); len(fitting) > 0 {
		runs = fitting
	}
	switch len(runs) {
	case 0:
		return nil, nil
	case 1:
		return runs[0], nil
	}
	return nil, fmt.Errorf("the vector could be columns %s or %s: choose with --vector-column", p.runName(runs[0]), p.runName(runs[1]))
}

func (p *picker) runName(run []int) string {
	return strconv.Quote(p.cols[run[0]].Name + ".." + p.cols[run[len(run)-1]].Name)
}
