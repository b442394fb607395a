package snapshot

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"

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
	format       = section.Format{Name: "snapshot", Magic: "CAIRNIDX", Version: 3}
	knownSection = regexp.MustCompile(`^(meta|model|walk|sketches|graph|twins|(word|bias|first)[0-3]|originals(-sums)?|gone-deletes|patches|` +
		`(` + barePrefix + `)?(id-(slots|text|hash)|versions|states|fields(-sums)?|gone))$`)
)

// File is one file of a snapshot. Its Graph and DuplicateOf name nodes by their numbers in the whole snapshot, and
// everything else counts from its own first row.
type File struct {
	Meta
	// A delta's Walk has no Model, and its Vectors only their Data.
	Walk
	DuplicateOf []uint32 // each duplicate's node

	Originals space.Originals
	IDs       IDs
	Versions  []Version
	States    States
	Fields    *fields.Set
	// FieldBlob is the fields of a file that is to be written, as fields.Build gives them.
	FieldBlob [][]byte
	// Bare is the rows without a vector, as a file of their own that has only ids, versions, states, fields and Gone.
	// It is nil if that would be empty.
	Bare *File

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

// owned counts the rows whose vectors the file stores.
func (d *File) owned() int { return d.Rows - d.Borrowed }

// MaxDegree bounds a graph's degree. Readers refuse more, so it is part of the format.
const MaxDegree = 256

// barePrefix starts the names of the sections of File.Bare.
const barePrefix = "bare-"

// Write writes d. The originals come from a callback, which passes them to its argument in order,
// so that a build need not hold a second copy. The sections before them have been written by then.
func (d *File) Write(out io.Writer, a *spill.Arena, originals func(write func([]byte)) error) error {
	meta, err := json.Marshal(d.Meta)
	if err != nil {
		return err
	}
	w := format.NewWriter(out)
	w.Add("meta", meta)
	if d.Parent != nil {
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
	d.writeRows(w, a, "")
	if d.Bare != nil {
		d.Bare.writeRows(w, a, barePrefix)
	}
	return w.Close()
}

// writeRows writes the sections that rows have whether or not they have vectors.
func (d *File) writeRows(w *section.Writer, a *spill.Arena, prefix string) {
	w.Add(prefix+"id-slots", section.Bytes(d.IDs.Slots))
	w.Add(prefix+"id-text", d.IDs.Text)
	w.Add(prefix+"id-hash", section.Bytes(d.IDs.Hash))
	w.Add(prefix+"versions", recordBytes(d.Versions))
	if len(d.States) > 0 {
		w.Add(prefix+"states", recordBytes(d.States))
	}
	if len(d.Gone) > 0 {
		w.Add(prefix+"gone", section.Bytes(d.Gone))
	}
	_ = writeSummed(w, a, prefix+"fields", fieldBlock, func(write func([]byte)) error { // which has no error of its own
		for _, piece := range d.FieldBlob {
			write(piece)
		}
		return nil
	})
}

// Parse verifies a file and uses it in place. Whatever it and [Join] accept is safe to search.
func Parse(data []byte) (*File, error) { return ParseOnDisk(data, nil) }

// ParseOnDisk is Parse for the mapping of source, if that is not nil. It leaves large originals and fields unread,
// so whoever reads those must go through [File.OriginalsOnDisk] and [File.FieldsOnDisk].
func ParseOnDisk(data []byte, source *os.File) (*File, error) {
	d := &File{Bytes: data}
	f, err := parse(format, data, &d.Meta, knownSection.MatchString)
	if err == nil && f.Has(barePrefix+"versions") {
		d.Bare = &File{Meta: Meta{Rows: d.BareRows}}
	}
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
	if !d.inRange() {
		return nil, section.Corrupt("snapshot: its settings are out of range")
	}
	d.Sum = f.Sum
	d.readWalk(f)
	err = d.readRows(f, "")
	if err == nil && d.Bare != nil {
		err = d.Bare.readRows(f, barePrefix)
	}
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
		m.Rows >= 0 && m.Deletes >= 0 && m.Rows <= simd.MaxRows-m.Deletes && m.Calibration.valid() &&
		m.BareRows >= 0 && m.BareRows <= simd.MaxRows && (m.Borrowed == 0 || m.Borrowed > 0 && m.Parent != nil)
}

// readRows takes and checks the originals, and what writeRows wrote.
func (d *File) readRows(f *section.File, prefix string) (err error) {
	d.Originals = space.Originals{Kind: d.Kind, Data: f.Section(prefix + "originals")}
	d.Versions, d.States = viewRecords[Version](f.Section(prefix+"versions")), viewRecords[State](f.Section(prefix+"states"))
	if prefix == "" && len(d.Originals.Data) != d.owned()*d.rowBytes() || len(d.Versions) != d.Rows+d.Deletes || !d.States.valid(len(d.Versions)) {
		return errors.New("its sections disagree on the number of rows")
	}
	d.Gone = section.View[uint32](f.Section(prefix + "gone"))
	d.IDs = IDs{
		Slots: section.View[uint64](f.Section(prefix + "id-slots")),
		Text:  f.Section(prefix + "id-text"),
		Hash:  section.View[uint32](f.Section(prefix + "id-hash")),
	}
	if err := d.IDs.check(d.Rows + d.Deletes); err != nil {
		return err
	}
	var guard fields.Guard
	if d.disk.fields != nil {
		guard = d.disk.fields
	}
	if d.Fields, err = fields.Open(f.Section(prefix+"fields"), d.Rows, guard); err == nil {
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
	d.GoneDeletes = section.View[uint32](f.Section("gone-deletes"))
	d.Patches = f.Section("patches")
}

// checkWalk validates what readWalk took, given the number of the file's first row.
func (d *File) checkWalk(model *Model, first int) error {
	vectors, end := model.Encoder.Vectors(), first+d.nodes()
	if d.nodes() < 0 || end < 1 || model.Encoder.Dim != d.Dim || len(d.Vectors.Data) != d.owned()*vectors.Stride() ||
		d.Degree < 1 || d.Degree > MaxDegree || len(d.Graph.Edges) != d.nodes()*d.Degree {
		return errors.New("its graph does not fit its rows")
	}
	if !below(d.Graph.Edges, end) || !below(d.DuplicateOf, end) || d.owned() < d.nodes() || !below(d.DuplicateOf[d.owned()-d.nodes():], first) {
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
