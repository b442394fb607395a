package snapshot

import (
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/kernels"
)

func draftModel() *Model {
	return &Model{
		Encoder: space.Encoder{Dim: draftDim, Width: draftDim, Geometry: kernels.L1, Scale: 0.1, Gain: 3, Rounded: true,
			Shift: slices.Repeat([]float64{0.3}, draftDim), Offset: slices.Repeat([]float32{100}, draftDim)},
		Codebook:    rvq.Codebook{Width: draftDim, Sizes: []int{3, 5}, Words: randomBytes(rand.New(rand.NewPCG(3, 4)), (3+5)*draftDim)},
		MaxKeyError: 12.5,
	}
}

func TestParsedModelIsEqualAndOwnsItsMemory(t *testing.T) {
	want := draftModel()
	want.Encoder.Geometry = kernels.Cosine
	want.Encoder.Projection = randomBytes(rand.New(rand.NewPCG(5, 6)), draftDim*draftDim)
	want.Encoder.AxisUnit = 0.01
	want.Encoder.Overlap = 0.4
	file := must.Get(want.Marshal())
	got, err := ParseModel(file)
	must.OK(t, err)
	want.Bytes = slices.Clone(file)
	want.ID = got.ID
	clear(file)
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func TestModelIDsAreDistinctAndOdd(t *testing.T) {
	seen := map[uint64]bool{}
	for word := range uint8(20) {
		m := draftModel()
		m.Codebook.Words[0] = word
		id := must.Get(ParseModel(must.Get(m.Marshal()))).ID
		if seen[id] || id%2 == 0 {
			t.Errorf("model %d has the id %x, which is even or was seen before", word, id)
		}
		seen[id] = true
	}
}

func TestParseModelRefusesDamageUnderValidChecksums(t *testing.T) {
	for want, damage := range map[string]func(*Model){
		"differ in width":             func(m *Model) { m.Codebook.Width *= 2 },
		"do not fit together":         func(m *Model) { m.Encoder.Offset = m.Encoder.Offset[1:] },
		"codebook has the wrong size": func(m *Model) { m.Codebook.Words = m.Codebook.Words[1:] },
		"2 to 4 stages":               func(m *Model) { m.Codebook.Sizes = []int{8} },
	} {
		m := draftModel()
		damage(m)
		_, err := ParseModel(must.Get(m.Marshal()))
		must.Be(t, err, section.ErrCorrupt, want)
	}
}
