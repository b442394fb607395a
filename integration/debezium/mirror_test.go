//go:build integration

package debezium

import (
	"encoding/json"
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strconv"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// A mirror is a collection that follows a copy of the wide table.
type mirror struct {
	name, topic string
	flags       []string // beyond the recipe's
	// schemaless means that the messages do not tell the columns' types.
	schemaless bool
	// partial means that the events leave out large values, so that the history's gaps apply.
	partial bool
	// onlyIn limits the gaps to one column, which has a placeholder, so that status knows just when a row differs.
	onlyIn string
}

// clockKey is the row that each transaction writes last. Its stock is the transaction's number.
const clockKey = "00000000-0000-0000-0000-000000000000"

func tick(n int) string {
	return fmt.Sprintf("INSERT INTO @ (sku, stock) VALUES ('%s', %d) ON CONFLICT (sku) DO UPDATE SET stock = %[2]d;", clockKey, n)
}

// awaitTick returns a receipt for a transaction and all before it.
func (p *pipeline) awaitTick(collection string, n int) client.Receipt {
	p.Helper()
	p.await(func() error {
		reply, err := p.client.Get(p.Context(), collection, client.Lookup{IDs: []string{clockKey}})
		if err == nil && (len(reply.Rows) == 0 || fmt.Sprint(reply.Rows[0].Fields["stock"]) != strconv.Itoa(n)) {
			err = fmt.Errorf("%s has not got to transaction %d: %v", collection, n, reply.Rows)
		}
		return err
	})
	return must.Get(p.client.Latest(p.Context(), collection))
}

// compare returns the ways in which a mirror is not what it should be. Gaps are the differences that it may have, if its status says so.
func (p *pipeline) compare(m mirror, after client.Receipt, want answers, gaps map[string]map[string]gap) (faults []string) {
	p.Helper()
	fault := func(format string, args ...any) { faults = append(faults, fmt.Sprintf(format, args...)) }
	got := p.rows(m.name, after)
	if got, want := slices.Sorted(maps.Keys(got)), slices.Sorted(maps.Keys(want.rows)); !slices.Equal(got, want) {
		fault("the ids are %v, want %v", got, want)
		return faults
	}
	survives := func(name string) bool {
		return !m.schemaless || !slices.ContainsFunc(columns, func(c column) bool { return c.name == name && c.needsSchema })
	}

	differing := map[gap]map[string]bool{kept: {}, lost: {}}
	for key, r := range got {
		names := maps.Clone(r)
		maps.Copy(names, want.rows[key])
		for name := range names {
			got, want, g := r[name], want.rows[key][name], gaps[key][name]
			if m.onlyIn != "" && name != m.onlyIn {
				g = noGap
			}
			switch {
			case !survives(name) || reflect.DeepEqual(got, want):
			case g == kept && want == nil, g == lost && got == nil:
				differing[g][key] = true
			default:
				fault("%s of %s is %.200s, want %.200s", name, key, must.Get(json.Marshal(got)), must.Get(json.Marshal(want)))
			}
		}
	}
	// sameKeys passes over the rows that have been seen to differ in the column.
	sameKeys := func(column string, a, b []string) bool {
		differs := func(key string) bool { return !reflect.DeepEqual(got[key][column], want.rows[key][column]) }
		return slices.Equal(slices.DeleteFunc(slices.Clone(a), differs), slices.DeleteFunc(slices.Clone(b), differs))
	}

	for i, f := range filters {
		if !survives(f.column) {
			continue
		}
		var passing []string
		for record, err := range p.client.Rows(p.Context(), m.name, client.Listing{Filter: json.RawMessage(f.cairn), Fields: []string{}, After: after}) {
			must.OK(p, err)
			passing = append(passing, record.ID)
		}
		if !sameKeys(f.column, passing, want.passing[i]) {
			fault("%s passes %v, want %v", f.cairn, passing, want.passing[i])
		}
	}

	reply, err := p.client.Search(p.Context(), m.name, client.Query{Vector: probe, K: len(got), Exact: true, After: after})
	must.OK(p, err)
	var nearest []string
	for _, hit := range reply.Results[0].Hits {
		nearest = append(nearest, hit.ID)
	}
	if !sameKeys(vectorColumn, nearest, want.nearest) {
		fault("the nearest are %v, want %v", nearest, want.nearest)
	}

	status, err := p.client.Status(p.Context(), m.name, after)
	must.OK(p, err)
	healthy := gaps == nil || m.onlyIn != "" && len(differing[lost]) == 0
	if status.Rejected > 0 || status.Rows != len(got) || status.Rows-status.RowsWithoutVector != len(nearest) || healthy && len(status.Problems) > 0 {
		fault("with %d rows and %d vectors, status has %d rows, %d without a vector, %d rejects and the problems %q",
			len(got), len(nearest), status.Rows, status.RowsWithoutVector, status.Rejected, status.Problems)
	}
	for g, keys := range differing {
		if idsInDoubt(status.Problems, g) < len(keys) {
			fault("%v differ, but the problems are %q", slices.Sorted(maps.Keys(keys)), status.Problems)
		}
	}
	return faults
}

// gapProblems are how status reports each gap, with its cures.
var gapProblems = map[gap]*regexp.Regexp{
	kept: regexp.MustCompile(`was kept for (\d+) id.*REPLICA IDENTITY FULL.*ReselectColumnsPostProcessor.*--null-vector clear`),
	lost: regexp.MustCompile(`may be missing for (\d+) id.*REPLICA IDENTITY FULL.*ReselectColumnsPostProcessor`),
}

func idsInDoubt(problems []string, g gap) int {
	for _, problem := range problems {
		if found := gapProblems[g].FindStringSubmatch(problem); found != nil {
			return must.Get(strconv.Atoi(found[1]))
		}
	}
	return 0
}
