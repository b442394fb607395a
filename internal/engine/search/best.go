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

// best keeps the k nearest rows, in a heap with the farthest on top.
type best struct {
	view  *View
	k     int
	heap  []Found
	bound float64 // no row beyond this can get in
}

func (b *best) reset(view *View, k int, bound float64) {
	*b = best{view, k, b.heap[:0], bound}
}

func (b *best) farther(x, y Found) bool {
	if x.Distance != y.Distance {
		return x.Distance > y.Distance
	}
	xID, yID := b.view.ID(x), b.view.ID(y)
	return len(xID) > len(yID) || len(xID) == len(yID) && xID > yID
}

func (b *best) add(f Found) {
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
