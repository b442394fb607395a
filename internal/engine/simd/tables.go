package simd

import "math/bits"

// LookUp sets dst[i] to src[i] + (base + table[words[i]]). A word past the table reads its last value.
func LookUp(dst, src, table []float32, words []uint16, base float32) {
	dst, src = dst[:len(words)], src[:len(words)]
	done := vectorised(len(words))
	last := len(table) - 1
	if done > 0 {
		lookUpAsm(&dst[0], &src[0], &table[0], &words[0], done, uint32(last), base)
	}
	for i := done; i < len(words); i++ {
		dst[i] = src[i] + (base + table[min(int(words[i]), last)])
	}
}

// atMostBlock is how many scores the assembly compares at once: one for each bit of a mask.
const atMostBlock = 64

// AppendAtMost appends the ids whose score is at most limit.
func AppendAtMost(dst, ids []uint32, scores []float32, limit float32) []uint32 {
	scores = scores[:len(ids)]
	if !useAsm() || len(ids) < atMostBlock {
		for i, score := range scores {
			if score <= limit {
				dst = append(dst, ids[i])
			}
		}
		return dst
	}
	for at := 0; at < len(ids); at += atMostBlock {
		from := min(at, len(ids)-atMostBlock) // the last block overlaps the one before
		for mask := atMostAsm(&scores[from], limit) >> (at - from); mask != 0; mask &= mask - 1 {
			dst = append(dst, ids[at+bits.TrailingZeros64(mask)])
		}
	}
	return dst
}
