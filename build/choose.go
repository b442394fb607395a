package build

import (
	"math"

	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/kernels"
)

// encoding is an encoder with what the pilot found out about it.
type encoding struct {
	encoder *space.Encoder
	depth   float64 // how many candidates hold a query's true pilotK nearest rows, on average
	cost    float64
}

const (
	// Narrower vectors and fewer rows gain too little from a projection.
	projectFromDim  = 129
	projectFromRows = 8192
	pcaRows         = 4096
)

// chooseEncoding tries encoders on the true neighbours of a few rows, and returns the one that promises
// the quickest search. Float32 is the last resort, for data that no byte can describe.
func (j *job) chooseEncoding(s *survey) (encoding, error) {
	metric := j.data.Metric
	centre := centred(s.sample, metric)
	if j.opts.Raw {
		return encoding{encoder: floating(s, centre), depth: pilotK}, nil
	}
	whole := j.data.Kind.Size() == 1 && metric != kernels.Cosine
	if whole && j.schema.Dim < projectFromDim {
		return encoding{encoder: lossless(s.sample, metric), depth: pilotK}, nil
	}
	p, err := j.newPilot()
	if err != nil {
		return encoding{}, err
	}
	c := chooser{job: j, pilot: p, best: encoding{cost: math.Inf(1)}}
	if metric == kernels.Dot && s.shortest > 0 && s.longest < s.shortest*1.002 {
		// Among rows of one norm, inner products rank as cosines do, and those make a better graph.
		sphere := centred(s.sample, kernels.Cosine)
		sphere.Radius = (s.shortest + s.longest) / 2
		if c.try(quantised(*sphere, s.sample)); c.best.encoder != nil {
			centre = sphere
		}
	}
	switch {
	case centre.Radius != 0:
	case whole:
		c.try(lossless(s.sample, metric))
	default:
		c.try(quantised(*centre, s.sample))
	}
	if centre.Geometry <= kernels.Cosine && j.schema.Dim >= projectFromDim && j.data.Rows >= projectFromRows {
		if err := c.tryProjections(centre, s.sample[:min(len(s.sample), pcaRows)]); err != nil {
			return encoding{}, err
		}
	}
	if c.best.depth > 2*pilotK || c.best.encoder == nil {
		fallback := floating(s, centre)
		if c.try(fallback); c.best.encoder == nil {
			c.best = encoding{encoder: fallback, depth: pilotDepth}
		}
	}
	return c.best, nil
}

type chooser struct {
	job   *job
	pilot *pilot
	best  encoding
}

func (c *chooser) try(e *space.Encoder) {
	depth := c.pilot.measure(e)
	cost := c.job.queryCost(e, depth)
	// Near the pilot's own depth, the true figure may be far larger.
	if depth < pilotDepth/2 && cost < c.best.cost {
		c.best = encoding{e, depth, cost}
	}
}

// tryProjections tries ever wider projections, until even a perfect one could not win.
func (c *chooser) tryProjections(centre *space.Encoder, sample [][]float32) (err error) {
	rows := placed(centre, sample)
	var axes [][]float32
	for _, width := range []int{32, 64, 128, 192, 256, 384, 512} {
		ideal := space.Encoder{Dim: centre.Dim, Width: width, Projection: []uint8{}}
		if 4*width > 3*centre.Dim || c.job.queryCost(&ideal, pilotK) > c.best.cost {
			break
		}
		if len(axes) < width-1 {
			if axes, err = c.job.principalAxes(rows, min(max(128, width*4/3), centre.Dim)); err != nil {
				return err
			}
		}
		c.try(projected(*centre, sample, axes[:width-1]))
	}
	return nil
}

// queryCost estimates a search's nanoseconds. It is a formula and not a timing, so that a busy machine
// builds the same snapshot as an idle one.
func (j *job) queryCost(e *space.Encoder, depth float64) float64 {
	const (
		usualBeam  = 16
		rowsPerHop = 16
		perRow     = 6
		perByte    = 0.08
		perProduct = 0.05
	)
	vectors := e.Vectors()
	walk := (usualBeam + (depth-pilotK)/2) * rowsPerHop * (perRow + perByte*float64(vectors.Stride()))
	// High recalls go about twice as deep as the mean.
	rescore := (2*depth - pilotK) * (4*perRow + float64(e.Dim)*(2*perProduct+perByte*float64(j.data.Kind.Size())))
	if e.Projection != nil {
		walk += perProduct * float64(e.Width*e.Dim)
	}
	return walk + rescore
}
