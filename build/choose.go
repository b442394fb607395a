package build

import (
	"cmp"
	"math"
	"slices"
	"sync"

	"github.com/cairn-search/cairn/internal/engine/search"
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

const (
	// truthQueries is how many rows serve as queries. Each is measured against every row, so more would
	// steady the choice of encoding at the price of a longer scan.
	truthQueries = 40
	// judgedK is the k that encoders are judged at, which is a search's default.
	judgedK = 10
	// truthDepth is how many true neighbours each query keeps. An encoder is tried on those alone, so this
	// is the greatest depth that can be measured.
	truthDepth = 160

	// The scan takes rows in blocks of about truthBlockValues values, which stay in the cache for all the
	// queries, but of at least truthBlockRows, since each block ends by taking a lock.
	truthBlockValues = 1 << 15
	truthBlockRows   = 16
)

// triedOverlaps are the values of space.Encoder.Overlap that a projection is tried with.
var triedOverlaps = []float32{0, 0.2, 0.4, 0.6, 0.8, 1}

// nearest sorts list and keeps its first n.
func nearest(list []search.Found, n int) []search.Found {
	slices.SortFunc(list, func(a, b search.Found) int {
		return cmp.Or(cmp.Compare(a.Distance, b.Distance), cmp.Compare(a.Row, b.Row))
	})
	return list[:min(n, len(list))]
}

// groundTruth is a few rows with their true neighbours among all rows, to judge encoders by. Neighbours
// within a sample would lie farther apart, and flatter every encoder.
type groundTruth struct {
	job        *job
	queries    [][]float32
	neighbours [][]search.Found
}

func (j *job) newGroundTruth() (*groundTruth, error) {
	rows := pick(j.data.Rows, truthQueries, truthSeed)
	p := &groundTruth{job: j, neighbours: make([][]search.Found, len(rows))}
	for _, row := range rows {
		p.queries = append(p.queries, j.newReader().vector(row))
	}
	var mu sync.Mutex
	// A row beyond a query's limit cannot be among its truthDepth nearest.
	limits := slices.Repeat([]float64{math.Inf(1)}, len(rows))
	step := max(truthBlockRows, truthBlockValues/j.schema.Dim)
	err := j.ranges(j.data.Rows, step, func() func(int, int) error {
		r := j.newReader()
		dists := make([]float64, step*len(rows))
		var block []float32
		return func(low, high int) error {
			block = block[:0]
			for row := low; row < high; row++ {
				block = append(block, r.vector(row)...)
			}
			for q, query := range p.queries {
				kernels.Exact(j.data.Metric, query, block, nil, dists[q*step:][:high-low])
			}
			mu.Lock()
			defer mu.Unlock()
			for q, list := range p.neighbours {
				for i, d := range dists[q*step:][:high-low] {
					if d <= limits[q] && low+i != rows[q] {
						list = append(list, search.Found{Distance: d, Row: uint32(low + i)})
					}
				}
				// Letting a list double before it is cut back keeps the sorts few.
				if len(list) > 2*truthDepth {
					list = nearest(list, truthDepth)
					limits[q] = list[truthDepth-1].Distance
				}
				p.neighbours[q] = list
			}
			return nil
		}
	})
	for q, list := range p.neighbours {
		p.neighbours[q] = nearest(list, truthDepth)
	}
	return p, err
}

// depthOf returns how deep in e's order the true nearest rows lie, on average. For a projection it also sets the
// overlap that makes this least.
func (p *groundTruth) depthOf(e *space.Encoder) float64 {
	overlaps := []float32{0}
	if e.Projection != nil {
		overlaps = triedOverlaps
	}
	var point space.Point
	r := p.job.newReader()
	scores := make([]float32, truthDepth)
	vectors := e.Vectors()
	vectors.Data = make([]byte, truthDepth*vectors.Stride())
	totals := make([]int, len(overlaps))
	for q, query := range p.queries {
		list := p.neighbours[q]
		for i, n := range list {
			vectors.Store(i, r.encode(e, int(n.Row)))
		}
		for o, overlap := range overlaps {
			e.Overlap = overlap
			if !e.Query(&point, query, kernels.SquaredNorm(query)) {
				totals[o] += truthDepth
				continue
			}
			vectors.Score(e.Geometry, &point, nil, scores)
			// The depth is the true nearest, and every truly farther row that e puts before one of them.
			worst := slices.Max(scores[:judgedK])
			totals[o] += judgedK
			for i, n := range list {
				if scores[i] <= worst && n.Distance > list[judgedK-1].Distance {
					totals[o]++
				}
			}
		}
	}
	least := slices.Min(totals)
	e.Overlap = overlaps[slices.Index(totals, least)]
	return float64(least) / float64(len(p.queries))
}
