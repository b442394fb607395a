package e2e

import (
	"path"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// The running query worker has read the manifest already, so it has nothing to report.
func TestStatusNamesALostManifest(t *testing.T) {
	t.Parallel()
	c := newSubject(t, 2, index.L2, 1)
	c.put(row("a", 1, 2))
	c.build()
	cat := c.open().Catalog()
	key := path.Join("data", c.Name, cat.ID, "manifests", cat.Version(cat.Serving).Manifest+".manifest")
	must.OK(t, c.stack.store.Delete(t.Context(), key))
	status, err := c.stack.Admin().Status(t.Context(), c.Name)
	must.OK(t, err)
	if !strings.Contains(strings.Join(status.Problems, "\n"), key) {
		t.Errorf("problems: %q", status.Problems)
	}
}
