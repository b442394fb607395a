package collection

import (
	"crypto/rand"
	"fmt"
	"path"
	"regexp"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"
)

var (
	topicPattern = regexp.MustCompile(`^[A-Za-z0-9_-][A-Za-z0-9._-]{0,239}$`) // leaves room for the rejects suffix
	tokenPattern = regexp.MustCompile(`^[a-z2-7]{16}$`)
	// A manifest is named by its build, and a token of its own for each try at publishing.
	manifestPattern = regexp.MustCompile(`^[a-z2-7]{16}-[a-z2-7]{16}$`)
)

// ShardOf returns the shard that holds id: its XXH64 hash modulo the number of shards.
func ShardOf(id string, shards int) int {
	if shards == 1 {
		return 0
	}
	return int(xxhash.Sum64String(id) % uint64(shards))
}

// newToken returns a name that has never been used.
func newToken() string { return strings.ToLower(rand.Text()[:16]) }

const (
	catalogPrefix = "catalogs/"
	catalogSuffix = ".json"
	segmentSuffix = ".segment"
)

func catalogKey(name string) string { return catalogPrefix + name + catalogSuffix }

// dataPrefix holds every incarnation of a name.
func dataPrefix(name string) string { return "data/" + name + "/" }

func (c *Catalog) prefix() string { return dataPrefix(c.Name) + c.ID + "/" }

func (c *Catalog) segmentPrefix(partition int) string {
	return fmt.Sprintf("%ssegments/%05d/", c.prefix(), partition)
}

func (c *Catalog) segmentKey(partition int, first int64) string {
	return fmt.Sprintf("%s%020d%s", c.segmentPrefix(partition), first, segmentSuffix)
}

// parseSegmentKey is the inverse of segmentKey.
func (c *Catalog) parseSegmentKey(key string) (partition int, first int64, ok bool) {
	dir, file, _ := strings.Cut(strings.TrimPrefix(key, c.prefix()+"segments/"), "/")
	partition, err1 := strconv.Atoi(dir)
	first, err2 := strconv.ParseInt(strings.TrimSuffix(file, segmentSuffix), 10, 64)
	return partition, first, err1 == nil && err2 == nil && partition >= 0 && key == c.segmentKey(partition, first)
}

func (c *Catalog) partPrefix() string { return c.prefix() + "parts/" }

// fileStem is the key of what a build wrote for a shard, less the extension.
func (c *Catalog) fileStem(build string, shard int) string {
	return fmt.Sprintf("%s%s-%04d", c.partPrefix(), build, shard)
}

func (c *Catalog) fileKey(f File, shard int) string { return c.fileStem(f.Build, shard) + ".index" }

// PartKey returns the object key of a part's last file, for messages.
func (c *Catalog) PartKey(p *Part) string { return c.fileKey(p.File, p.Shard) }

// modelKey is that of the part's first file, since deltas keep the model.
func (c *Catalog) modelKey(p *Part) string { return c.fileStem(p.Files()[0].Build, p.Shard) + ".model" }

// Manifests have a folder of their own because a builder that knows only format 1 cleans up parts/, and may
// do so between the upload of the first manifest and the catalog that it must refuse.
func (c *Catalog) manifestPrefix() string { return c.prefix() + "manifests/" }

func (c *Catalog) manifestKey(v *Version) string {
	return c.manifestPrefix() + v.Manifest + ".manifest"
}

// buildOf returns the build in the key or name of a part's file or a manifest.
func buildOf(key string) string {
	build, _, _ := strings.Cut(path.Base(key), "-")
	return build
}
