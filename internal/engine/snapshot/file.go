package snapshot

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"unsafe"

	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/engine/graph"
	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/sketch"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/internal/spill"
	"github.com/cairn-search/cairn/kernels"
)

var (
	format       = section.Format{Name: "snapshot", Magic: "CAIRNIDX", Version: 2}
	knownSection = regexp.MustCompile(`^(meta|model|walk|sketches|graph|twins|(word|bias|first)[0-3]|originals|id-(slots|text|hash)|versions|fields|` +
		`gone|gone-deletes|patches|(originals|fields)-sums)$`)
)

// File is one file of a snapshot. Its Graph and DuplicateOf name nodes by their numbers in the whole snapshot, and
// everything else counts from its own first row.
type File struct {
	Meta
	// A delta's Walk has no Model, and its Vectors only their Data.
	Walk
	DuplicateOf []uint32 // each duplicate's node, rising

	Originals space.Originals
	IDs       IDs
	Versions  []Version
	Fields    *fields.Set

	// Gone and GoneDeletes are what a delta replaces in the files before it, and Patches changes their edges.
	Gone, GoneDeletes []uint32
	Patches           []byte

	// Parse sets Sum, which the next file's Parent repeats, and Bytes, the whole file.
	Sum   uint32
	Bytes []byte
	// Source, if set, is where Bytes is mapped from. It saves Join from copying the file's codes.
	Source *os.File

	disk    onDisk
	failure failure
}

// nodes counts the rows that are not duplicates.
func (d *File) nodes() int { return d.Rows - len(d.DuplicateOf) }

const (
	// versionWords is the size of a Version in int64s, which is how the section is written and read.
	versionWords = int(unsafe.Sizeof(Version{}) / unsafe.Sizeof(int64(0)))
	// MaxDegree bounds a graph's degree. Readers refuse more, so it is part of the format.
	MaxDegree = 256
)

// Write writes d. The originals come from a callback, which passes them to its argument in order,
// so that a build need not hold a second copy. The sections before them have been written by then.
func (d *File) Write(out io.Writer, a *spill.Arena, fieldBlob [][]byte, originals func(write func([]byte)) error) error {
	meta, err := json.Marshal(d.Meta)
	if err != nil {
		return err
	}
	w := format.NewWriter(out)
	w.Add("meta", meta)
	if d.Parent != nil {
		w.Add("gone", section.Bytes(d.Gone))
		w.Add("gone-deletes", section.Bytes(d.GoneDeletes))
		w.Add("patches", d.Patches)
	} else if d.Model != nil {
		w.Add("model", d.Model.Bytes)
	}
	if d.Lists != nil {
		for stage, l := range d.Lists {
			w.Add(fmt.Sprint("word", stage), section.Bytes(l.Word))
			w.Add(fmt.Sprint("bias", stage), section.Bytes(l.Bias))
			w.Add(fmt.Sprint("first", stage), section.Bytes(l.First))
		}
		w.Add("twins", section.Bytes(d.DuplicateOf))
		w.Add("graph", section.Bytes(d.Graph.Edges))
		if !d.WalkOnOriginals {
			w.Add("walk", d.Vectors.Data)
		}
		if len(d.Sketches) > 0 {
			w.BeginSkippable("sketches")
			w.Append(d.Sketches)
		}
	}
	if err := writeSummed(w, a, "originals", d.rowBytes(), originals); err != nil {
		return err
	}
	w.Add("id-slots", section.Bytes(d.IDs.Slots))
	w.Add("id-text", d.IDs.Text)
	w.Add("id-hash", section.Bytes(d.IDs.Hash))
	versions := unsafe.Slice((*int64)(unsafe.Pointer(unsafe.SliceData(d.Versions))), len(d.Versions)*versionWords)
	w.Add("versions", section.Bytes(versions))
	err = writeSummed(w, a, "fields", fieldBlock, func(write func([]byte)) error {
		for _, piece := range fieldBlob {
			write(piece)
		}
		return nil
	})
	return cmp.Or(err, w.Close())
}

// Parse verifies a file and uses it in place. Whatever it and [Join] accept is safe to search.
func Parse(data []byte) (*File, error) { return ParseOnDisk(data, nil) }

// ParseOnDisk is Parse for the mapping of source, if that is not nil. It leaves large originals and fields unread,
// so whoever reads those must go through [File.OriginalsOnDisk] and [File.FieldsOnDisk].
func ParseOnDisk(data []byte, source *os.File) (*File, error) {
	d := &File{Bytes: data}
	f, err := parse(format, data, &d.Meta, knownSection.MatchString)
	switch {
	case err != nil:
	case source != nil:
		err = d.leaveOnDisk(f, source)
	default:
		err = f.Verify()
	}
	if err != nil {
		return nil, err
	}
	if f.Has("model") {
		if d.Model, err = ParseModel(f.Section("model")); err != nil {
			return nil, err
		}
	}
	d.Sum = f.Sum
	d.readWalk(f)
	err = d.readRows(f)
	if err == nil && d.Model != nil {
		err = d.checkWalk(d.Model, 0)
	}
	if err != nil {
		return nil, section.Corrupt("snapshot: %v", err)
	}
	return d, nil
}

// inRange reports whether settings that were read from a file are safe to use.
func (m *Meta) inRange() bool {
	return m.Dim >= 1 && m.Dim <= space.MaxWidth && m.Metric <= kernels.L1 && m.Kind <= space.Int8 &&
		m.Rows >= 0 && m.Deletes >= 0 && m.Rows <= simd.MaxRows-m.Deletes && m.Calibration.valid()
}

// readRows takes and checks the sections that every snapshot has.
func (d *File) readRows(f *section.File) (err error) {
	if !d.inRange() {
		return errors.New("its settings are out of range")
	}
	d.Originals = space.Originals{Kind: d.Kind, Data: f.Section("originals")}
	versions := section.View[int64](f.Section("versions"))
	if len(d.Originals.Data) != d.Rows*d.rowBytes() || len(versions) != (d.Rows+d.Deletes)*versionWords {
		return errors.New("its sections disagree on the number of rows")
	}
	d.Versions = unsafe.Slice((*Version)(unsafe.Pointer(unsafe.SliceData(versions))), d.Rows+d.Deletes)
	d.IDs = IDs{
		Slots: section.View[uint64](f.Section("id-slots")),
		Text:  f.Section("id-text"),
		Hash:  section.View[uint32](f.Section("id-hash")),
	}
	if err := d.IDs.check(d.Rows + d.Deletes); err != nil {
		return err
	}
	var guard fields.Guard
	if d.disk.fields != nil {
		guard = d.disk.fields
	}
	if d.Fields, err = fields.Open(f.Section("fields"), d.Rows, guard); err == nil {
		d.Fields.IDs = &d.IDs
	}
	return err
}

// readWalk takes the sections that come with a model, and those of a delta.
func (d *File) readWalk(f *section.File) {
	if d.Model != nil {
		d.Vectors = d.Model.Encoder.Vectors()
	}
	d.Vectors.Data = f.Section("walk")
	if d.WalkOnOriginals {
		d.Vectors.Data = f.Section("originals")
	}
	d.Sketches = f.Section("sketches")
	d.DuplicateOf = section.View[uint32](f.Section("twins"))
	d.Graph = graph.Graph{Degree: d.Degree, Edges: section.View[uint32](f.Section("graph"))}
	for stage := 0; f.Has(fmt.Sprint("word", stage)); stage++ {
		d.Lists = append(d.Lists, rvq.Level{
			Word:  section.View[uint16](f.Section(fmt.Sprint("word", stage))),
			Bias:  section.View[float32](f.Section(fmt.Sprint("bias", stage))),
			First: section.View[uint32](f.Section(fmt.Sprint("first", stage))),
		})
	}
	d.Gone = section.View[uint32](f.Section("gone"))
	d.GoneDeletes = section.View[uint32](f.Section("gone-deletes"))
	d.Patches = f.Section("patches")
}

// checkWalk validates what readWalk took, given the number of the file's first row.
func (d *File) checkWalk(model *Model, first int) error {
	vectors, end := model.Encoder.Vectors(), first+d.nodes()
	if d.nodes() < 0 || end < 1 || model.Encoder.Dim != d.Dim || len(d.Vectors.Data) != d.Rows*vectors.Stride() ||
		d.Degree < 1 || d.Degree > MaxDegree || len(d.Graph.Edges) != d.nodes()*d.Degree {
		return errors.New("its graph does not fit its rows")
	}
	if !below(d.Graph.Edges, end) || !below(d.DuplicateOf, end) || !slices.IsSorted(d.DuplicateOf) {
		return errors.New("its graph points outside itself")
	}
	if len(d.Sketches) > 0 && (!sketch.Suits(&model.Encoder) || len(d.Sketches) != sketch.Bytes(vectors.Width, d.nodes())) {
		return errors.New("its sketches do not fit its rows")
	}
	return d.Lists.Check(&model.Codebook, d.nodes())
}

// below reports whether all the numbers are less than end.
func below(numbers []uint32, end int) bool {
	return len(numbers) == 0 || int(slices.Max(numbers)) < end
}
