package search

// Found is a row with its true distance.
type Found struct {
	Distance float64
	Row      uint32
	InTail   bool
}

// ID returns a found row's id. It borrows the view's memory.
func (v *View) ID(f Found) string {
	if f.InTail {
		return v.Tail.IDs.String(f.Row)
	}
	if v.Originals != nil {
		return ""
	}
	file, row := v.Base.Locate(f.Row)
	return file.IDs.String(row)
}

// Floor is a place in the order of hits.
type Floor struct {
	Distance float64
	ID       string
}

// Admits reports whether a hit sorts after the floor. The floor's own row does not, whatever its distance is now.
func (f *Floor) Admits(distance float64, id string) bool {
	return id != f.ID && (distance > f.Distance || distance == f.Distance && sortsAfter(id, f.ID))
}

func sortsAfter(id, other string) bool {
	return len(id) > len(other) || len(id) == len(other) && id > other
}

// best keeps the k nearest rows, in a heap with the farthest on top.
type best struct {
	view  *View
	k     int
	heap  []Found
	bound float64 // no row beyond this can get in
	floor *Floor
}

func (b *best) reset(view *View, k int, bound float64, floor *Floor) {
	*b = best{view, k, b.heap[:0], bound, floor}
}

func (b *best) farther(x, y Found) bool {
	if x.Distance != y.Distance {
		return x.Distance > y.Distance
	}
	return sortsAfter(b.view.ID(x), b.view.ID(y))
}

func (b *best) add(f Found) {
	if b.floor != nil && !b.floor.Admits(f.Distance, b.view.ID(f)) {
		return
	}
	if len(b.heap) < b.k {
		i := len(b.heap)
		b.heap = append(b.heap, f)
		for ; i > 0 && b.farther(f, b.heap[(i-1)/2]); i = (i - 1) / 2 {
			b.heap[i] = b.heap[(i-1)/2]
		}
		b.heap[i] = f
	} else if b.farther(b.heap[0], f) {
		b.replaceTop(b.heap, f)
	}
	if len(b.heap) == b.k {
		b.bound = b.heap[0].Distance
	}
}

func (b *best) replaceTop(heap []Found, f Found) {
	i := 0
	for child := 1; child < len(heap); i, child = child, 2*child+1 {
		if child+1 < len(heap) && b.farther(heap[child+1], heap[child]) {
			child++
		}
		if !b.farther(heap[child], f) {
			break
		}
		heap[i] = heap[child]
	}
	heap[i] = f
}

// sorted turns the heap into a list, nearest first.
func (b *best) sorted() []Found {
	for end := len(b.heap) - 1; end > 0; end-- {
		top := b.heap[0]
		b.replaceTop(b.heap[:end], b.heap[end])
		b.heap[end] = top
	}
	return b.heap
}
