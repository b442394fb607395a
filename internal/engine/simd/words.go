package simd

import (
	"encoding/binary"
	"math"
)

// Words are vectors of bytes, laid out so that the nearest to a row is found about three times as fast as by
// measuring each. That comes from multiplying bytes by bytes, for which the row gives up its lowest bit. So of
// two words that are almost equally near, either may win, though on every processor the same one.
type Words struct {
	count int
	// values holds each word less wordZero, in blocks of wordBlock words. Within a block come wordStep dimensions
	// of every word, and then the next wordStep.
	values []int8
	bases  []int32

	// Scratch space, so Words are for one goroutine.
	row    []uint8
	scores []float32
}

const wordBlock, wordStep, wordZero = 32, 4, 128

// NewWords copies words of a width, which lie end to end.
func NewWords(words []uint8, width int) *Words {
	count := len(words) / width
	room, padded := (count+wordBlock-1)/wordBlock*wordBlock, (width+halvedTogether-1)/halvedTogether*halvedTogether
	w := &Words{
		count: count, values: make([]int8, room*padded), bases: make([]int32, room), row: make([]uint8, padded), scores: make([]float32, room),
	}
	// With v = word − 128 and row ≈ 2·half + ½, the squared distance is Σ v² + 255·Σ v − 4·Σ half·v, plus a part
	// that is the same for all words. The base is the first two.
	for i := range count {
		for d, code := range words[i*width:][:width] {
			v := int32(code) - wordZero
			w.values[w.place(i, d)] = int8(v)
			w.bases[i] += v*v + math.MaxUint8*v
		}
	}
	return w
}

func (w *Words) place(word, d int) int {
	return word/wordBlock*wordBlock*len(w.row) + d/wordStep*wordStep*wordBlock + word%wordBlock*wordStep + d%wordStep
}

// halvedTogether is how many bytes of a row are halved as one integer.
const halvedTogether = 8

// Nearest returns the number of the word nearest to a row, which is first clipped to bytes.
func (w *Words) Nearest(row []int16) int {
	Narrow(w.row[:len(row)], row)
	for b := w.row; len(b) > 0; b = b[halvedTogether:] {
		binary.LittleEndian.PutUint64(b, binary.LittleEndian.Uint64(b)>>1&0x7f7f7f7f7f7f7f7f)
	}
	if Active != Portable {
		scoreWordsAsm(&w.scores[0], &w.bases[0], &w.values[0], &w.row[0], len(w.scores), len(w.row))
		return Lowest(w.scores[:w.count])
	}
	for i := range w.count {
		var sum int32
		values := w.values[w.place(i, 0):]
		for d := 0; d < len(w.row); d += wordStep {
			x, v := w.row[d:][:wordStep], values[d*wordBlock:][:wordStep]
			sum += int32(x[0])*int32(v[0]) + int32(x[1])*int32(v[1]) + int32(x[2])*int32(v[2]) + int32(x[3])*int32(v[3])
		}
		w.scores[i] = float32(w.bases[i] - 4*sum)
	}
	return Lowest(w.scores[:w.count])
}
