package build

import (
	"math"

	"github.com/cairn-search/cairn/internal/engine/sketch"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/kernels"
)

// encoding is an encoder with how well it ranks the ground truth.
type encoding struct {
	encoder *space.Encoder
	depth   float64 // how many candidates hold a query's true judgedK nearest rows, on average
	cost    float64 // see queryCost
}

// beats reports whether e is the better choice. Time counts twice as much as memory: rows that take a fifth more
// must be a tenth quicker.
func (e encoding) beats(other encoding) bool {
	charged := func(e encoding) float64 { return e.cost * math.Sqrt(float64(walkedBytes(e.encoder))) }
	return other.encoder == nil || charged(e) < charged(other)
}

// walkedBytes returns what a row takes in codes, sketch and a graph of the usual degree.
func walkedBytes(e *space.Encoder) int {
	vectors := e.Vectors()
	n := vectors.Stride() + 4*usualDegree
	if sketch.Suits(e) {
		n += sketch.Bytes(e.Width, sketch.Block) / sketch.Block
	}
	return n
}

const (
	// Narrower vectors and fewer rows gain too little from a projection.
	projectFromDim  = 129
	projectFromRows = 8192
	// Narrower rows are one cache line as bytes.
	nibblesFromDim = 65
	// pcaRows is how many rows the axes are fitted to. The time that takes grows in proportion.
	pcaRows = 4096
	// A projection must leave out a quarter of the dimensions, or it saves too little to be tried.
	maxProjectedPercent = 75
	// Axes are found for a third more than the width, and for at least minAxes. The last ones found
	// are the least accurate, and one set then serves several widths.
	widthPerSpareAxis = 3
	minAxes           = 128

	// oneNormRatio is the ratio of the longest norm to the shortest below which rows count as having one
	// norm. They then lie well within what space.Encoder.CanRank accepts.
	oneNormRatio = 1.002
	// An encoder whose depth is above roughDepth ranks so roughly that float32 may be quicker, and is
	// compared with it.
	roughDepth = 2 * judgedK
	// An encoder whose depth is maxTrustedDepth or more is refused. The ground truth ends at
	// truthDepth, so near that the true figure may be far larger.
	maxTrustedDepth = truthDepth / 2
)

// projectionWidths are the widths that are tried. Above the first, each is a whole number of cache lines.
var projectionWidths = []int{32, 64, 128, 192, 256, 384, 512}

// chooseEncoding tries encoders on the true neighbours of a few rows, and returns the one that promises
// the quickest search. Float32 is the last resort, for data that no byte can describe.
func (j *job) chooseEncoding(s *rowStats) (encoding, error) {
	metric := j.data.Metric
	centre := centred(s.sample, metric)
	if j.opts.Raw {
		return encoding{encoder: floating(s, centre), depth: judgedK}, nil
	}
	// Bytes can be their own codes, unless they must first be divided by their norm.
	bytesSuffice := j.data.Kind.Size() == 1 && metric != kernels.Cosine
	if bytesSuffice && j.schema.Dim < projectFromDim {
		return encoding{encoder: lossless(s.sample, metric), depth: judgedK}, nil
	}
	p, err := j.newGroundTruth()
	if err != nil {
		return encoding{}, err
	}
	c := chooser{groundTruth: p}
	if metric == kernels.Dot && s.shortest > 0 && s.longest < s.shortest*oneNormRatio {
		// Among rows of one norm, inner products rank as cosines do, and those make a better graph.
		sphere := centred(s.sample, kernels.Cosine)
		sphere.Radius = (s.shortest + s.longest) / 2
		c.try(quantised(*sphere, s.sample))
		if c.found() {
			centre = sphere
		}
	}
	switch {
	case centre.OnSphere(): // its codes were tried above
	case bytesSuffice:
		c.try(lossless(s.sample, metric))
	default:
		c.try(quantised(*centre, s.sample))
	}
	if centre.Geometry <= kernels.Cosine && j.schema.Dim >= nibblesFromDim && j.data.Rows >= projectFromRows {
		c.try(inNibbles(*centre, s.sample))
	}
	if centre.Geometry <= kernels.Cosine && j.schema.Dim >= projectFromDim && j.data.Rows >= projectFromRows {
		if err := c.tryProjections(centre, s.sample[:min(len(s.sample), pcaRows)]); err != nil {
			return encoding{}, err
		}
	}
	if !c.found() || c.best.depth > roughDepth {
		fallback := floating(s, centre)
		c.try(fallback)
		if !c.found() {
			// Nothing ranks well. The greatest depth tells later stages not to trust the walk's order.
			c.best = encoding{encoder: fallback, depth: truthDepth}
		}
	}
	return c.best, nil
}

// chooser keeps the cheapest of the encoders that it has tried.
type chooser struct {
	*groundTruth
	best encoding
}

// found reports whether any encoder has ranked well enough to be kept.
func (c *chooser) found() bool { return c.best.encoder != nil }

func (c *chooser) try(e *space.Encoder) {
	if e == nil {
		return
	}
	depth := c.depthOf(e)
	if tried := (encoding{e, depth, c.job.queryCost(e, depth)}); depth < maxTrustedDepth && tried.beats(c.best) {
		c.best = tried
	}
}

// tryProjections tries each width at which a perfect projection would win.
func (c *chooser) tryProjections(centre *space.Encoder, sample [][]float32) (err error) {
	rows := placed(centre, sample)
	var axes [][]float32
	for _, width := range projectionWidths {
		couldWin := func(nibbles bool) bool {
			ideal := &space.Encoder{Dim: centre.Dim, Width: width, Projection: []uint8{}, Nibbles: nibbles}
			return encoding{ideal, judgedK, c.job.queryCost(ideal, judgedK)}.beats(c.best)
		}
		fillsLines := width == space.NibbleWidth(width)
		if 100*width > maxProjectedPercent*centre.Dim || !couldWin(false) && !couldWin(fillsLines) {
			continue
		}
		if len(axes) < width-1 {
			count := min(max(minAxes, width+width/widthPerSpareAxis), centre.Dim)
			if axes, err = c.job.principalAxes(rows, count); err != nil {
				return err
			}
		}
		e := projected(*centre, sample, axes[:width-1]) // the last coordinate is for what they miss
		c.try(e)
		if fillsLines {
			c.try(inNibbles(*e, sample))
		}
	}
	return nil
}

// queryCost estimates a search's nanoseconds. It is a formula and not a timing, so that a busy machine
// builds the same snapshot as an idle one.
func (j *job) queryCost(e *space.Encoder, depth float64) float64 {
	// The figures are rough, and serve only to rank encoders: narrow codes make each hop cheaper, but
	// rank worse, and so need more hops and more re-scoring.
	const (
		usualBeam  = 16 // candidates that a walk expands when its codes rank perfectly
		rowsPerHop = 32 // rows that it scores for each, seeds and the way there included

		// In nanoseconds.
		perRow          = 14    // to reach a row of the walk, and offer it to the pool
		perWalkedByte   = 0.05  // to read a row of the walk, which is asked for well ahead
		perRescoredRow  = 24    // to reach an original
		perRescoredByte = 0.08  // to read one, with less warning
		perProduct      = 0.025 // to multiply and add
		perWideProduct  = 0.1   // the same in float64

		// At a high recall, re-scoring goes this many times as far past the true neighbours as the mean depth does.
		rescoredPerMisranked = 5
	)
	vectors := e.Vectors()
	// The beam grows by one for every two rows that the codes wrongly put among the nearest.
	beam := usualBeam + (depth-judgedK)/2
	walk := beam * rowsPerHop * (perRow + perWalkedByte*float64(vectors.Stride()))
	rescored := judgedK + rescoredPerMisranked*(depth-judgedK)
	rescore := rescored * (perRescoredRow + float64(e.Dim)*(perWideProduct+perRescoredByte*float64(j.data.Kind.Size())))
	if e.Projection != nil {
		walk += perProduct * float64(e.Width*e.Dim)
	}
	return walk + rescore
}
