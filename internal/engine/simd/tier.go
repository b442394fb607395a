// Package simd chooses the instruction set, and holds the vectorised steps of a search that are not
// distances: converting rows and queries, marking visited rows, prefetching and keeping the best candidates.
package simd

import (
	"fmt"
	"log/slog"
	"os"
	"slices"
)

// Tier is an instruction set. Each includes those before it.
type Tier int

// Portable is plain Go. Each architecture adds its own tiers.
const Portable Tier = 0

func (t Tier) String() string { return tierNames[t] }

// Active is the tier in use. Only tests change it.
var Active = func() Tier {
	t, err := capped(Supported(), os.Getenv("CAIRN_KERNELS"))
	if err != nil {
		slog.Warn("ignoring CAIRN_KERNELS", "error", err)
	}
	return t
}()

func capped(best Tier, name string) (Tier, error) {
	if name == "" {
		return best, nil
	}
	limit := slices.Index(tierNames, name)
	if limit < 0 {
		return best, fmt.Errorf("%q is not one of %v", name, tierNames)
	}
	return min(best, Tier(limit)), nil
}
