package synth

import (
	"math"
	"math/rand/v2"
)

const (
	corpusTopics     = 60
	corpusDirections = 48
	// topicOverlap is a document's distance from its topic, as a share of the topic's from the origin.
	topicOverlap = 1.0
)

// Corpus makes unit vectors that behave like embeddings of text: documents from overlapping topics in
// many directions, and chunks that lie tightly around their document. They are harder to search than
// a Source's vectors.
type Corpus struct {
	source Source
}

// NewCorpus returns the corpus for a dimension and a seed. Each seed has topics of its own.
func NewCorpus(dim int, seed uint64) *Corpus { return NewPopulation(dim, corpusDirections, seed) }

// NewPopulation returns a corpus whose documents vary in some number of directions. More are harder to search.
func NewPopulation(dim, directions int, seed uint64) *Corpus {
	s := Source{rng: rand.New(rand.NewPCG(seed, 2))}
	for range min(dim, directions) {
		s.basis = append(s.basis, s.normal(dim, 1))
	}
	for range corpusTopics {
		s.centres = append(s.centres, s.normal(len(s.basis), 1/topicOverlap))
	}
	return &Corpus{s}
}

// Document returns a new document.
func (c *Corpus) Document() []float32 { return Unit(c.source.Next()) }

// Chunk returns a new chunk of a document, at a distance of about noise from it.
func (c *Corpus) Chunk(document []float32, noise float64) []float32 {
	return Unit(Mean(document, c.source.normal(len(document), noise/math.Sqrt(float64(len(document))))))
}

// Chunks returns the chunks of some new documents, one document after another.
func (c *Corpus) Chunks(documents, each int, noise float64) (chunks [][]float32) {
	for range documents {
		document := c.Document()
		for range each {
			chunks = append(chunks, c.Chunk(document, noise))
		}
	}
	return chunks
}

// Blends returns n vectors that are each the mean of some rows, picked at random.
func Blends(rows [][]float32, n, each int, seed uint64) [][]float32 {
	rng := rand.New(rand.NewPCG(seed, 3))
	blends, parts := make([][]float32, n), make([][]float32, each)
	for i := range blends {
		for j := range parts {
			parts[j] = rows[rng.IntN(len(rows))]
		}
		blends[i] = Mean(parts...)
	}
	return blends
}

// Mean returns the mean of one or more vectors.
func Mean(vectors ...[]float32) []float32 {
	mean := make([]float32, len(vectors[0]))
	for _, v := range vectors {
		for d, x := range v {
			mean[d] += x / float32(len(vectors))
		}
	}
	return mean
}

// Unit scales v to length 1, in place.
func Unit(v []float32) []float32 {
	squares := 0.0
	for _, x := range v {
		squares += float64(x) * float64(x)
	}
	length := float32(math.Sqrt(squares))
	for d := range v {
		v[d] /= length
	}
	return v
}
