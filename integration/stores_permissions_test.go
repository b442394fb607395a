//go:build integration

package integration

import (
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
	"github.com/cairn-search/cairn/objectstore"
)

// documentedGrants reads the table of permissions in docs/stores.md, for a store under prefix.
func documentedGrants(t *testing.T, prefix string) (grants []teststack.Grant) {
	_, section, _ := strings.Cut(readDoc(t, "docs/stores.md"), "\n## Permissions\n")
	section, _, _ = strings.Cut(section, "\n#")
	rows := captures(`(?m)^\| (.*)\|$`, section)
	if len(rows) == 0 {
		t.Fatal("docs/stores.md has no table of permissions")
	}
	const quoted = "`([^`]+)`"
	headings := strings.Split(rows[0], "|")
	for _, row := range rows[1:] {
		cells := strings.Split(row, "|")
		for i, cell := range cells {
			var resources []string
			if strings.TrimSpace(cell) == "The bucket" {
				resources = []string{teststack.Bucket}
			}
			for _, keys := range captures(quoted, cell) {
				resources = append(resources, teststack.Bucket+"/"+prefix+"/"+keys)
			}
			for _, action := range captures(quoted, headings[i]) {
				for _, resource := range resources {
					grants = append(grants, teststack.Grant{User: strings.TrimSpace(cells[0]), Action: action, Resource: resource})
				}
			}
		}
	}
	return grants
}

// statusWriter is told the status of a reply as it passes.
type statusWriter struct {
	http.ResponseWriter
	tell func(status int)
}

func (w statusWriter) WriteHeader(status int) {
	w.tell(status)
	w.ResponseWriter.WriteHeader(status)
}

func TestEachRoleWithJustItsS3Permissions(t *testing.T) {
	t.Parallel()
	const name = "store-roles"
	s3, err := teststack.StartS3(t.TempDir(), nil)
	must.OK(t, err)
	t.Cleanup(s3.Kill)
	users, err := s3.Restrict(t.TempDir(), documentedGrants(t, name))
	must.OK(t, err)
	open := func(server *teststack.S3) objectstore.Store {
		return must.Get(objectstore.Open("s3://"+teststack.Bucket+"/"+name, server.Config()))
	}
	// A worker may only log a denial, or put up with it, so every reply is watched.
	watched := func(role string) *teststack.S3 {
		return users[role].Behind(t, func(w http.ResponseWriter, r *http.Request, server http.Handler) {
			server.ServeHTTP(statusWriter{w, func(status int) {
				if status == http.StatusForbidden {
					t.Errorf("%s was denied %s %s", role, r.Method, r.URL)
				}
			}}, r)
		})
	}
	as := func(role string) []string {
		return slices.Concat(stack.Env(name), watched(role).Env(name), []string{"XDG_CACHE_HOME=" + t.TempDir()})
	}
	stored := func(part string) (keys []string) {
		for info, err := range open(s3).List(t.Context(), "data/", "") {
			must.OK(t, err)
			if strings.Contains(info.Key, part) {
				keys = append(keys, info.Key)
			}
		}
		return keys
	}

	operator := as("operator")
	d := deploy(t, name, operator, "--shards", "2", "--partitions", "4")
	var workers []monitored
	for _, args := range [][]string{{"ingest"}, {"builder", "--every", "200ms", "--keep-versions", "2", "--grace", "1s"}, {"query"}} {
		d.env = as(args[0])
		workers = append(workers, d.start(args[0], args[1:]...))
	}
	d.env = operator
	var early []string
	for round := 1; round <= 3; round++ {
		d.load(0, 100*round)
		d.await(func(s collectionStatus) bool { return s.Rows == 100*round && s.TailRows == 0 })
		if round == 1 {
			early = slices.Concat(stored("/segments/"), stored("/manifests/"))
		}
	}
	must.Eventually(t, "the builder cleans up", func() bool {
		return !slices.ContainsFunc(stored(""), func(key string) bool { return slices.Contains(early, key) })
	})
	must.OK(t, workers[1].Stop())
	version := d.status().Snapshot
	d.cairn("build", "--force")
	d.cairn("rollback", strconv.Itoa(version))
	for _, key := range stored(".index") {
		must.OK(t, open(s3).Delete(t.Context(), key))
	}
	d.cairn("repair")
	d.cairn("verify")
	d.cairn("export", filepath.Join(t.TempDir(), "rows.jsonl"))
	d.checkRows()
	d.cairn("drop", "--yes")
	if left := stored(""); len(left) > 0 {
		t.Errorf("the drop left %q", left)
	}

	t.Run("uploads in parts", func(t *testing.T) {
		file := filepath.Join(t.TempDir(), "index")
		must.OK(t, os.WriteFile(file, make([]byte, 17<<20), 0o600))
		for _, role := range []string{"builder", "operator"} {
			must.OK(t, open(watched(role)).Upload(t.Context(), "data/c/id/parts/"+role, file))
			var aborted atomic.Bool
			failing := watched(role).Behind(t, func(w http.ResponseWriter, r *http.Request, server http.Handler) {
				if r.Method == http.MethodPut {
					teststack.S3Error(http.StatusBadRequest, "BadDigest")(w, r, server)
					return
				}
				aborted.Store(r.Method == http.MethodDelete)
				server.ServeHTTP(w, r)
			})
			if open(failing).Upload(t.Context(), "data/c/id/parts/failed", file) == nil || !aborted.Load() {
				t.Errorf("%s did not abort an upload", role)
			}
		}
	})

	t.Run("the limits hold", func(t *testing.T) {
		const segment = "data/c/id/segments/0/0.segment"
		must.Say(t, open(users["query"]).Create(t.Context(), "catalogs/c.json", nil), "denied")
		must.Say(t, open(users["builder"]).Create(t.Context(), segment, nil), "denied")
		must.OK(t, open(users["operator"]).Create(t.Context(), segment, nil))
		must.Say(t, open(users["ingest"]).Delete(t.Context(), segment), "denied")
	})
}
