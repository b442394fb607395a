package rvq

// KeySet is a growing list of keys, laid out to be scored quickly.
type KeySet struct {
	words [MaxStages][]uint16
	bias  []float32
}

// Add appends a key with its whole bias.
func (s *KeySet) Add(c *Codebook, k Key, bias float32) {
	for stage := range c.Sizes {
		s.words[stage] = append(s.words[stage], k.Word(stage))
	}
	s.bias = append(s.bias, bias)
}

// Len counts the keys.
func (s *KeySet) Len() int { return len(s.bias) }

// Score writes each key's score for a query's table to out.
func (s *KeySet) Score(c *Codebook, table, out []float32) {
	out = out[:len(s.bias)]
	first, second, secondTable := s.words[0][:len(out)], s.words[1][:len(out)], table[c.Sizes[0]:]
	for i, bias := range s.bias {
		out[i] = bias + table[first[i]] + secondTable[second[i]]
	}
	for stage := 2; stage < len(c.Sizes); stage++ {
		words := table[c.Start(stage):]
		for i, w := range s.words[stage] {
			out[i] += words[w]
		}
	}
}

// sampleSize is how many keys stand for a snapshot's rows.
const sampleSize = 2048

// Sample returns the keys of evenly spaced rows. How many of them score below a key tells what share
// of the rows is nearer to the query, on any scale and under any metric.
func (lists Lists) Sample(c *Codebook) *KeySet {
	last := lists[len(lists)-1].First
	rows := int(last[len(last)-1])
	s, n := new(KeySet), min(sampleSize, rows)
	for i := range n {
		k, bias := lists.KeyOf(uint32(i * rows / n))
		s.Add(c, k, bias)
	}
	return s
}
