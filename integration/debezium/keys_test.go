//go:build integration

package debezium

import (
	"fmt"
	"strings"

	"github.com/google/go-cmp/cmp"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

const keyTables = `
CREATE TABLE stock (tenant int, sku text, n int, meaning vector(2), PRIMARY KEY (tenant, sku));
INSERT INTO stock VALUES (1, 'A', 1, '[1,0]'), (2, 'A', 2, '[2,0]'), (2, 'a/b%', 3, '[3,0]');
CREATE TABLE accounts (id numeric PRIMARY KEY, meaning vector(2));
INSERT INTO accounts VALUES (42, '[1,0]'), (1.50, '[2,0]'), (123456789012345678901234567890, '[3,0]');
CREATE TABLE notes (id numeric(10,0) PRIMARY KEY, public bool NOT NULL, meaning vector(2));
INSERT INTO notes VALUES (42, true, '[1,0]');
`

func (p *pipeline) createKeyCollections() {
	create := func(name, table string, flags ...string) {
		p.create(append([]string{"create", name, "--topic", "usual.public." + table, "--dim", "2", "--metric", "cosine", "--vector-column", vectorColumn}, flags...)...)
	}
	create("stock", "stock", "--id-column", "tenant,sku")
	create("narrow", "stock", "--id-column", "sku")
	create("accounts", "accounts", "--keyed")
	create("notes", "notes")
}

func (p *pipeline) awaitRows(collection string, want map[string]row) {
	p.Helper()
	p.await(func() error {
		if diff := cmp.Diff(throughJSON[map[string]row](want), p.rows(collection, client.Receipt{})); diff != "" {
			return fmt.Errorf("%s (-want +got):\n%s", collection, diff)
		}
		return nil
	})
}

func (p *pipeline) testKeys() {
	at := func(x int) []int { return []int{x, 0} }

	p.sql("DELETE FROM stock WHERE tenant = 1; UPDATE stock SET tenant = 3 WHERE n = 3")
	p.awaitRows("stock", map[string]row{
		"2/A":        {"tenant": 2, "sku": "A", "n": 2, vectorColumn: at(2)},
		"3/a%2Fb%25": {"tenant": 3, "sku": "a/b%", "n": 3, vectorColumn: at(3)},
	})
	p.wantHealth("stock", true)

	// Half of a key would let one tenant's delete take another's row, so nothing is stored under it.
	status := must.Get(p.client.Status(p.Context(), "narrow", must.Get(p.client.Latest(p.Context(), "narrow"))))
	if rejects := teststack.Cairn(p.T, p.env, "rejects", "narrow"); status.Rows > 0 || !strings.Contains(rejects, "--id-column tenant,sku") {
		p.Errorf("under half of the key there are %d rows, and the rejects:\n%s", status.Rows, rejects)
	}
	p.wantHealth("narrow", false)

	p.awaitRows("accounts", map[string]row{"42": {vectorColumn: at(1)}, "1.5": {vectorColumn: at(2)}, "123456789012345678901234567890": {vectorColumn: at(3)}})
	p.sql("DELETE FROM accounts WHERE id <> 42")
	p.awaitRows("accounts", map[string]row{"42": {vectorColumn: at(1)}})
	p.wantHealth("accounts", true)

	// A zero vector has no cosine, so this update cannot be stored. The row must not stay public.
	p.awaitRows("notes", map[string]row{"42": {"public": true, vectorColumn: at(1)}})
	p.sql("UPDATE notes SET public = false, meaning = '[0,0]'")
	p.awaitRows("notes", map[string]row{})
	p.wantHealth("notes", false)
	p.sql("UPDATE notes SET meaning = '[2,0]'")
	p.awaitRows("notes", map[string]row{"42": {"public": false, vectorColumn: at(2)}})
	p.wantHealth("notes", true)
}
