//go:build integration

package debezium

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// recipe is what docs/messages.md tells a user to do for the table items.
type recipe struct {
	sql, properties string
	create          []string // the arguments of cairn
}

func readRecipe(t *testing.T) recipe {
	page := string(must.Get(os.ReadFile(filepath.Join(must.Get(teststack.Root()), "docs", "messages.md"))))
	only := func(pattern string) string {
		found := regexp.MustCompile(pattern).FindAllStringSubmatch(page, -1)
		if len(found) != 1 {
			t.Fatalf("docs/messages.md must have one recipe, and has %d matches of %s", len(found), pattern)
		}
		return found[0][1]
	}
	return recipe{
		sql:        only("(?s)```sql\n(.*?)```"),
		properties: only("(?s)```properties\n(.*?)```"),
		create:     strings.Fields(strings.ReplaceAll(only("(?s)```sh\ncairn (create .*?)```"), "\\\n", "")),
	}
}

// connector returns the recipe's properties under another name, for other tables. Later lines override earlier ones.
func (r recipe) connector(name, tables, more string) string {
	return strings.NewReplacer("shop", name, "public.items", tables).Replace(r.properties) + more
}

// createAs returns the recipe's command for another collection and topic.
func (r recipe) createAs(name, topic string) []string {
	swap := strings.NewReplacer("shop.public.items", topic, "items", name)
	return strings.Fields(swap.Replace(strings.Join(r.create, " ")))
}
