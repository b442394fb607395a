package config

import (
	"fmt"
	"math"
	"os"
	"path/filepath"

	"github.com/dustin/go-humanize"
)

// Size is a number of bytes, written as 512, 8MiB or 1.5GB.
type Size int64

// UnmarshalText reads a size.
func (s *Size) UnmarshalText(text []byte) error {
	n, err := humanize.ParseBytes(string(text))
	if err != nil || n > math.MaxInt64 {
		return fmt.Errorf("%q is not a size like 512MiB", text)
	}
	*s = Size(n)
	return nil
}

// Cache says where a worker keeps snapshots on its own disk. Embed it with the tag `embed:""`.
type Cache struct {
	Dir  string `name:"cache-dir" group:"Cache" placeholder:"DIR" help:"Keep snapshots here, if not in the user's cache directory."`
	Size Size   `name:"cache-size" group:"Cache" default:"10GiB" placeholder:"SIZE" help:"Delete snapshots that are not in use to stay below this."`
}

// Path returns the directory to use. It is empty if none was given and the user has none to write in.
func (c Cache) Path() string {
	if c.Dir != "" {
		return c.Dir
	}
	base, err := os.UserCacheDir()
	dir := filepath.Join(base, "cairn")
	if err != nil || os.MkdirAll(dir, 0o700) != nil {
		return ""
	}
	return dir
}
