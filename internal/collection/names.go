package collection

import (
	"crypto/rand"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/cairn-search/cairn/internal/collection/diskcache"
	"github.com/cairn-search/cairn/internal/collection/segment"
)

var (
	topicPattern = regexp.MustCompile(`^[A-Za-z0-9_-][A-Za-z0-9._-]{0,239}$`) // leaves room for the rejects suffix
	tokenPattern = regexp.MustCompile(`^[a-z2-7]{16}$`)
	// A manifest is named by its build, and a token of its own for each try at publishing.
	manifestPattern = regexp.MustCompile(`^[a-z2-7]{16}-[a-z2-7]{16}$`)
)

// newToken returns a name that has never been used.
func newToken() string { return strings.ToLower(rand.Text()[:16]) }

const (
	catalogPrefix, catalogSuffix = "catalogs/", ".json"
	segmentSuffix                = ".segment"
	// The folders of an incarnation.
	segmentsFolder, partsFolder, manifestsFolder = "segments/", "parts/", "manifests/"
)

func catalogKey(name string) string { return catalogPrefix + name + catalogSuffix }

// dataPrefix holds every incarnation of a name.
func dataPrefix(name string) string { return "data/" + name + "/" }

func (c *Catalog) prefix(folder string) string { return dataPrefix(c.Name) + c.ID + "/" + folder }

// Segment names the segment that starts at an offset of a partition.
func (c *Catalog) Segment(partition int, first int64) segment.Ref {
	key := fmt.Sprintf("%s%05d/%020d%s", c.prefix(segmentsFolder), partition, first, segmentSuffix)
	return segment.Ref{Key: key, Partition: partition, First: first, Dim: c.Dim, Shards: c.Shards}
}

// segmentAt is the inverse of Segment.
func (c *Catalog) segmentAt(key string) (_ segment.Ref, ok bool) {
	dir, file, _ := strings.Cut(strings.TrimPrefix(key, c.prefix(segmentsFolder)), "/")
	partition, _ := strconv.Atoi(dir) // a key that does not parse does not come back either
	first, _ := strconv.ParseInt(strings.TrimSuffix(file, segmentSuffix), 10, 64)
	ref := c.Segment(partition, first)
	return ref, partition >= 0 && key == ref.Key
}

// Objects returns where a part's files are in the store and in a cache, in order.
func (c *Catalog) Objects(p *Part) (objects []diskcache.Object) {
	for _, f := range p.Files() {
		objects = append(objects, diskcache.Object{
			Key:  fmt.Sprintf("%s%s-%04d.index", c.prefix(partsFolder), f.Build, p.Shard),
			Name: fmt.Sprintf("%s-%s-%d.index", c.ID, f.Build, p.Shard), Size: f.Size, Checksum: f.Checksum, Obsolete: c.obsolete,
		})
	}
	return objects
}

// PartKey returns the object key of a part's last file.
func (c *Catalog) PartKey(p *Part) string { return c.Objects(p)[len(p.Earlier)].Key }

// ModelKey is named after the part's first file, since deltas keep the model.
func (c *Catalog) ModelKey(p *Part) string {
	return strings.TrimSuffix(c.Objects(p)[0].Key, ".index") + ".model"
}

func (c *Catalog) manifestKey(v *Version) string {
	return c.prefix(manifestsFolder) + v.Manifest + ".manifest"
}

// buildOf returns the build in the key or name of a part's file or a manifest.
func buildOf(key string) string {
	build, _, _ := strings.Cut(path.Base(key), "-")
	return build
}

// retains reports whether a retained version uses the part's file, model or manifest that has this key or name.
func (c *Catalog) retains(key string) bool {
	stem := strings.TrimSuffix(path.Base(key), path.Ext(key))
	build, rest, _ := strings.Cut(stem, "-")
	shard, err := strconv.Atoi(rest)
	return slices.ContainsFunc(c.Versions, func(v Version) bool {
		p := v.Part(shard)
		return v.Manifest == stem || err == nil && p != nil && slices.ContainsFunc(p.Files(), func(f File) bool { return f.Build == build })
	})
}

// obsolete reports whether a file in a cache is of this incarnation, and no retained version can need it.
func (c *Catalog) obsolete(name string) bool {
	id, rest, _ := strings.Cut(name, "-")
	return id == c.ID && !c.damaged() && !c.retains(rest)
}
