package snapshot

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"unsafe"

	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/engine/graph"
	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/kernels"
)

var (
	format       = section.Format{Name: "snapshot", Magic: "CAIRNIDX", Version: 1}
	knownSection = regexp.MustCompile(`^(meta|model|walk|graph|twins|(word|bias|first)[0-3]|originals|id-(slots|text|hash)|versions|fields)$`)
)

const (
	// versionWords is the size of a Version in int64s, which is how the section is written and read.
	versionWords = int(unsafe.Sizeof(Version{}) / unsafe.Sizeof(int64(0)))
	// MaxDegree bounds a graph's degree. Readers refuse more, so it is part of the format.
	MaxDegree = 256
)

// Write writes d. The originals come from a callback, which passes them to its argument in order,
// so that a build need not hold a second copy.
func (d *Data) Write(out io.Writer, fieldBlob []byte, originals func(write func([]byte)) error) error {
	meta, err := json.Marshal(d.Meta)
	if err != nil {
		return err
	}
	w := format.NewWriter(out)
	w.Add("meta", meta)
	if d.Model != nil {
		w.Add("model", d.Model.Bytes)
		for stage, l := range d.Lists {
			w.Add(fmt.Sprint("word", stage), section.Bytes(l.Word))
			w.Add(fmt.Sprint("bias", stage), section.Bytes(l.Bias))
			w.Add(fmt.Sprint("first", stage), section.Bytes(l.First))
		}
		w.Add("twins", section.Bytes(d.TwinOf))
		w.Add("graph", section.Bytes(d.Graph.Edges))
		if !d.WalkOnOriginals {
			w.Add("walk", d.Vectors.Data)
		}
	}
	w.Begin("originals")
	if err := originals(w.Append); err != nil {
		return err
	}
	w.Add("id-slots", section.Bytes(d.IDs.Slots))
	w.Add("id-text", d.IDs.Text)
	w.Add("id-hash", section.Bytes(d.IDs.Hash))
	versions := unsafe.Slice((*int64)(unsafe.Pointer(unsafe.SliceData(d.Versions))), len(d.Versions)*versionWords)
	w.Add("versions", section.Bytes(versions))
	w.Add("fields", fieldBlob)
	return w.Close()
}

// Parse verifies a snapshot and uses it in place. Whatever it accepts is safe to search.
func Parse(data []byte) (*Data, error) {
	d := new(Data)
	f, err := parse(format, data, &d.Meta, knownSection.MatchString)
	if err != nil {
		return nil, err
	}
	if f.Has("model") {
		if d.Model, err = ParseModel(f.Verified("model")); err != nil {
			return nil, err
		}
	}
	err = d.readRows(f)
	if err == nil && d.Model != nil {
		err = d.readWalk(f)
	}
	if err != nil {
		return nil, section.Corrupt("snapshot: %v", err)
	}
	return d, nil
}

// readRows takes and checks the sections that every snapshot has.
func (d *Data) readRows(f *section.File) (err error) {
	if d.Dim < 1 || d.Dim > space.MaxWidth || d.Metric > kernels.L1 || d.Kind > space.Int8 ||
		d.Rows < 0 || d.Deletes < 0 || d.Rows > simd.MaxRows-d.Deletes || !d.Calibration.valid() || !d.Outliers.valid() {
		return errors.New("its settings are out of range")
	}
	d.Originals = space.Originals{Kind: d.Kind, Data: f.Verified("originals")}
	versions := section.View[int64](f.Verified("versions"))
	if len(d.Originals.Data) != d.Rows*d.Dim*d.Kind.Size() || len(versions) != (d.Rows+d.Deletes)*versionWords {
		return errors.New("its sections disagree on the number of rows")
	}
	d.Versions = unsafe.Slice((*Version)(unsafe.Pointer(unsafe.SliceData(versions))), d.Rows+d.Deletes)
	d.IDs = IDs{
		Slots: section.View[uint64](f.Verified("id-slots")),
		Text:  f.Verified("id-text"),
		Hash:  section.View[uint32](f.Verified("id-hash")),
	}
	if err := d.IDs.check(d.Rows + d.Deletes); err != nil {
		return err
	}
	d.Fields, err = fields.Open(f.Verified("fields"), d.Rows)
	return err
}

// readWalk takes and checks the sections that come with a model. It comes after readRows.
func (d *Data) readWalk(f *section.File) error {
	d.Vectors = d.Model.Encoder.Vectors()
	d.Vectors.Data = f.Verified("walk")
	if d.WalkOnOriginals {
		d.Vectors.Data = d.Originals.Data
	}
	d.TwinOf = section.View[uint32](f.Verified("twins"))
	d.Graph = graph.Graph{Degree: d.Degree, Edges: section.View[uint32](f.Verified("graph"))}
	nodes := d.Rows - len(d.TwinOf)
	if nodes < 1 || d.Model.Encoder.Dim != d.Dim || len(d.Vectors.Data) != d.Rows*d.Vectors.Stride() ||
		d.Degree < 1 || d.Degree > MaxDegree || len(d.Graph.Edges) != nodes*d.Degree {
		return errors.New("its graph does not fit its rows")
	}
	if int(slices.Max(d.Graph.Edges)) >= nodes || !slices.IsSorted(d.TwinOf) ||
		len(d.TwinOf) > 0 && int(d.TwinOf[len(d.TwinOf)-1]) >= nodes {
		return errors.New("its graph points outside itself")
	}
	for stage := range d.Model.Codebook.Sizes {
		d.Lists = append(d.Lists, rvq.Level{
			Word:  section.View[uint16](f.Verified(fmt.Sprint("word", stage))),
			Bias:  section.View[float32](f.Verified(fmt.Sprint("bias", stage))),
			First: section.View[uint32](f.Verified(fmt.Sprint("first", stage))),
		})
	}
	if err := d.Lists.Check(&d.Model.Codebook, nodes); err != nil {
		return err
	}
	d.Derive()
	return nil
}
