//go:build integration

package debezium

import (
	"errors"
	"flag"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

var (
	seed  = flag.Uint64("seed", 1, "picks the history")
	steps = flag.Int("steps", 40, "random transactions in the history")
)

// The settings that the other connectors add to the recipe's.
const (
	flattened = `transforms=flatten
transforms.flatten.type=io.debezium.transforms.ExtractNewRecordState
`
	schemaless = `decimal.handling.mode=double
key.converter.schemas.enable=false
value.converter.schemas.enable=false
`
	otherModes = `time.precision.mode=isostring
interval.handling.mode=string
hstore.handling.mode=map
`
	reselecting = `post.processors=reselect
post.processors.reselect.type=io.debezium.processors.reselect.ReselectColumnsPostProcessor
`
)

// The copies of the wide table. Items and flat have REPLICA IDENTITY FULL, and the other two the default.
var tables = []string{"items", "flat", "plain", "flat_plain"}

var mirrors = []mirror{
	{name: "items", topic: "shop.public.items"},
	{name: "modes", topic: "modes.public.items", flags: []string{"--keyed", "--shards", "2"}},
	{name: "flat", topic: "flat.public.flat", flags: []string{"--null-vector", "clear"}, schemaless: true},
	{name: "flat_plain", topic: "typed.public.flat_plain", partial: true},
	{name: "plain", topic: "usual.public.plain", partial: true},
	// Debezium's post-processor does not recognise the placeholder of a uuid[].
	{name: "reselected", topic: "reselect.public.plain", flags: []string{"--null-vector", "clear"}, partial: true, onlyIn: "readers"},
}

// apply runs statements on each copy of the wide table, in one transaction.
func (p *pipeline) apply(sql string) {
	p.Helper()
	script := "BEGIN;"
	for _, table := range tables {
		own := sql
		if strings.HasPrefix(table, "flat") { // the transform drops truncations
			own = strings.ReplaceAll(sql, truncation, "DELETE FROM @;")
		}
		script += strings.ReplaceAll(own, "@", table)
	}
	p.sql(script + "COMMIT;")
}

// TestDebezium has subtests, since they share servers that are slow to start.
func TestDebezium(t *testing.T) {
	r, p := readRecipe(t), startPipeline(t)
	h := &history{rand.New(rand.NewPCG(*seed, 0)), map[string]map[string]gap{}}
	p.sql(createTypes + keyTables)
	p.apply(createTable("@") + h.fill().sql + tick(0))
	p.sql(r.sql + strings.ReplaceAll(r.sql, "items", "flat"))
	p.startConnect(
		r.properties,
		r.connector("modes", "public.items", otherModes),
		r.connector("flat", "public.flat", flattened+schemaless),
		r.connector("typed", "public.flat_plain", flattened),
		r.connector("usual", "public.plain,public.stock,public.accounts,public.notes", ""),
		r.connector("reselect", "public.plain", reselecting),
	)
	for _, m := range mirrors {
		p.create(append(r.createAs(m.name, m.topic), m.flags...)...)
	}
	p.createKeyCollections()
	ingest, query := p.startWorkers()

	t.Run("history", func(t *testing.T) {
		p, n := p.in(t), 0
		cured := ""
		check := func(about string) {
			t.Helper()
			want := p.ask()
			for _, m := range mirrors {
				var allowed map[string]map[string]gap
				if m.partial && n > 0 && !strings.HasSuffix(m.topic, "."+cured) {
					allowed = h.gaps
				}
				if faults := p.compare(m, p.awaitTick(m.name, n), want, allowed); faults != nil {
					t.Errorf("%s, after transaction %d of seed %d (%s):\n%s", m.name, n, *seed, about, strings.Join(faults, "\n"))
				}
			}
			if t.Failed() {
				t.FailNow()
			}
		}
		play := func(s step) {
			t.Helper()
			n++
			p.apply(s.sql + tick(n))
			check(s.about)
		}

		check("the snapshot")
		for s := range h.steps(*steps) {
			play(s)
			if n%8 == 1 {
				p.build()
			}
		}

		// The rows and the doubts are in the store, not in a worker's memory.
		moved, emptied := uuid(h.Rand), uuid(h.Rand)
		never := func(column) bool { return false }
		play(together(h.insert(moved, never), h.move(moved, uuid(h.Rand)), h.insert(emptied, never), h.setNull(emptied, columnNamed(vectorColumn))))
		p.build()
		must.OK(t, errors.Join(ingest.Restart(), query.Restart()))
		check("a restart")
		p.wantHealth("items", true)
		p.wantHealth("plain", false)

		cured = "plain"
		p.sql(strings.ReplaceAll(r.sql, "items", cured))
		play(step{"the cure", "UPDATE @ SET stock = stock;"})
		p.wantHealth("plain", true)
		for _, m := range mirrors {
			if status := must.Get(p.client.Status(t.Context(), m.name, client.Receipt{})); status.Snapshot < 2 || slices.Contains(status.Fields, excludedColumn) {
				t.Errorf("%s has snapshot %d, and the fields %v", m.name, status.Snapshot, status.Fields)
			}
		}
	})
	t.Run("keys", func(t *testing.T) { p.in(t).testKeys() })
	t.Run("the topic is Debezium's", func(t *testing.T) {
		_, err := p.client.Delete(t.Context(), "items", clockKey)
		must.Be(t, err, client.ErrReadOnly)
	})
}

// wantHealth runs `cairn status --check`, as a monitor would.
func (p *pipeline) wantHealth(collection string, ok bool) {
	p.Helper()
	if r := teststack.Run(p.T, p.env, teststack.Program(p.T, "cairn"), "status", collection, "--check"); (r.Code == 0) != ok {
		p.Errorf("status of %s exits with %d:\n%s%s", collection, r.Code, r.Stdout, r.Stderr)
	}
}
