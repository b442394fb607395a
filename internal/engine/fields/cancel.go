package fields

import (
	"context"

	"github.com/cairn-search/cairn/internal/engine/bitset"
)

// cancellableFrom is the number of conditions from which listing a filter's rows can take much longer than a scan.
const cancellableFrom = 16

// Until returns a filter for one goroutine, whose selections stop working when ctx ends. What they give is then
// wrong, so the caller must look at ctx before it uses it.
func (f *Filter) Until(ctx context.Context) *Filter {
	if f == nil || f.conditions < cancellableFrom {
		return f
	}
	watched := *f
	watched.watch = &watch{ctx: ctx}
	return &watched
}

// watch looks at a context for all the nodes of a selection.
type watch struct {
	ctx     context.Context
	matches int
	ended   bool
}

// matchesPerLook spreads the cost of a look, which may read the clock.
const matchesPerLook = 1024

func (w *watch) look() (ended bool) {
	w.ended = w.ended || w.ctx.Err() != nil
	return w.ended
}

// over returns n, made to match nothing once the context has ended. The watch may be nil.
func (w *watch) over(n node) node {
	if _, isConstant := n.(*constant); w == nil || isConstant {
		return n
	}
	return &watched{n, w}
}

type watched struct {
	node
	*watch
}

func (n *watched) match(row uint32) bool {
	n.matches++
	if n.ended || n.matches%matchesPerLook == 0 && n.look() {
		return false
	}
	return n.node.match(row)
}

func (n *watched) list(dst []uint32) []uint32 {
	if n.look() {
		return dst
	}
	return n.node.list(dst)
}

func (n *watched) fill(b bitset.Set) {
	if !n.look() {
		n.node.fill(b)
	}
}
