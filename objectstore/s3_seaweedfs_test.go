//go:build integration && seaweedfs

package objectstore_test

import (
	"crypto/rand"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
	"github.com/cairn-search/cairn/objectstore"
)

// SeaweedFS takes many minutes to build, so it has a build tag of its own.
func TestSeaweedFSConforms(t *testing.T) {
	server, err := teststack.StartSeaweedFS(t.TempDir())
	must.OK(t, err)
	t.Cleanup(server.Kill)
	conform(t, func(t *testing.T) objectstore.Store { return openS3(t, "suite/"+rand.Text(), server.Config()) })
}
