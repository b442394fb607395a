package collection

import (
	"crypto/rand"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"
)

var (
	topicPattern = regexp.MustCompile(`^[A-Za-z0-9_-][A-Za-z0-9._-]{0,239}$`) // leaves room for the rejects suffix
	tokenPattern = regexp.MustCompile(`^[a-z2-7]{16}$`)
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

// partStem is the key of a part's files, less the extension.
func (c *Catalog) partStem(build string, shard int) string {
	return fmt.Sprintf("%s%s-%04d", c.partPrefix(), build, shard)
}

// PartKey returns the object key of a part's index, for messages.
func (c *Catalog) PartKey(p *Part) string { return c.partStem(p.Build, p.Shard) + ".index" }

func (c *Catalog) modelKey(p *Part) string { return c.partStem(p.Build, p.Shard) + ".model" }
