package fields

// span is the positions from lo up to but not including hi, in a sorted sequence.
type span struct{ lo, hi int }

// addSpan extends sorted spans by one that lies after them.
func addSpan(spans []span, lo, hi int) []span {
	last := len(spans) - 1
	switch {
	case lo >= hi: // empty
	case last >= 0 && spans[last].hi == lo:
		spans[last].hi = hi
	default:
		spans = append(spans, span{lo, hi})
	}
	return spans
}

// complement returns the positions below n that are not in spans.
func complement(spans []span, n int) (out []span) {
	from := 0
	for _, s := range spans {
		out = addSpan(out, from, s.lo)
		from = s.hi
	}
	return addSpan(out, from, n)
}
