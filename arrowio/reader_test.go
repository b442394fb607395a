package arrowio

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/apache/arrow/go/v17/arrow"
	"github.com/apache/arrow/go/v17/arrow/array"
	"github.com/apache/arrow/go/v17/arrow/ipc"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// outcome is all that came of reading a file.
type outcome struct {
	rows  []index.Row
	bad   []string
	notes []string
	err   error
}

func read(r io.Reader, name string, opts Options) (o outcome) {
	opts.Note = func(note string) { o.notes = append(o.notes, note) }
	reader, err := NewReader(r, name, opts)
	if err != nil {
		o.err = err
		return o
	}
	for {
		row, err := reader.Next()
		var bad *RowError
		switch {
		case err == nil:
			o.rows = append(o.rows, row)
		case errors.As(err, &bad):
			o.bad = append(o.bad, bad.Error())
		case errors.Is(err, io.EOF):
			o.err = reader.Close()
			return o
		default:
			o.err = errors.Join(err, reader.Close())
			return o
		}
	}
}

// pipe hides everything but Read.
func pipe(data []byte) io.Reader { return io.MultiReader(bytes.NewReader(data)) }

func gzipped(data []byte) []byte {
	var out bytes.Buffer
	z, _ := gzip.NewWriterLevel(&out, gzip.HuffmanOnly)
	_, _ = z.Write(data) // a bytes.Buffer cannot fail
	_ = z.Close()
	return out.Bytes()
}

// wantFile reads data as a named file, as a gzipped one, and from a pipe with no name.
func wantFile(t *testing.T, data []byte, name string, opts Options, want []index.Row) {
	t.Helper()
	piped := opts
	if format := extension(name); strings.HasSuffix(format, "vecs") || strings.HasSuffix(format, "bin") { // these have no mark
		wantError(t, read(pipe(data), "", opts).err, "--format")
		piped.Format = format
	}
	for how, o := range map[string]outcome{
		"file":    read(bytes.NewReader(data), name, opts),
		"gzipped": read(bytes.NewReader(gzipped(data)), name+".gz", opts),
		"pipe":    read(pipe(data), "", piped),
	} {
		if o.err != nil || o.bad != nil {
			t.Fatalf("%s, %s: error %v, bad rows %q", name, how, o.err, o.bad)
		}
		wantRows(t, want, o.rows)
	}
}

func pack(parts ...any) (out []byte) {
	for _, part := range parts {
		out, _ = binary.Append(out, binary.LittleEndian, part) // all have a fixed size
	}
	return out
}

func npy(descr, fortran, shape string, data ...any) []byte {
	header := fmt.Sprintf("{'descr': %s, 'fortran_order': %s, 'shape': (%s), }\n", descr, fortran, shape)
	return slices.Concat([]byte("\x93NUMPY\x01\x00"), pack(uint16(len(header))), []byte(header), pack(data...))
}

func TestArrayFiles(t *testing.T) {
	want := []index.Row{row(0, "10", nil, 1, 2, 3), row(0, "11", nil, 4, 5, 200)}
	three := int32(3)
	for name, data := range map[string][]byte{
		"a.fvecs":     pack(three, []float32{1, 2, 3}, three, []float32{4, 5, 200}),
		"a.ivecs":     pack(three, []int32{1, 2, 3}, three, []int32{4, 5, 200}),
		"a.BVECS":     pack(three, []uint8{1, 2, 3}, three, []uint8{4, 5, 200}),
		"a.fbin":      pack(int32(2), three, []float32{1, 2, 3, 4, 5, 200}),
		"a.npy":       npy("'<f8'", "False", "2, 3", []float64{1, 2, 3, 4, 5, 200}),
		"stacked.npy": npy("'|u1'", "False", "2, 1, 3", []uint8{1, 2, 3, 4, 5, 200}),
		"fortran.npy": npy("'<i2'", "True", "2, 3", []int16{1, 4, 2, 5, 3, 200}),
	} {
		wantFile(t, data, name, Options{FirstID: 10}, want)
	}
	wantFile(t, npy("'<f4'", "False", "2,", []float32{1, 2}), "one.npy", Options{}, []index.Row{row(0, "0", nil, 1, 2)})
	wantFile(t, npy("'<f4'", "True", "0, 2"), "none.npy", Options{}, nil)
}

func TestUnreadableFilesSayWhy(t *testing.T) {
	two := int32(2)
	fvecs := pack(two, []float32{1, 2}, two, []float32{3, 4})
	arrows := arrowMessage(t, col("id", int64Type, `[1]`), col("vector", floatList, `[[1, 2]]`))
	for _, c := range []struct {
		name string
		data []byte
		good int
		want string
	}{
		{"a.fvecs", fvecs[:len(fvecs)-1], 1, "row 2: the data is cut off"},
		{"a.fvecs", pack(int32(-1)), 0, "Arrow"},
		{"a.fvecs", []byte("id,vector\n"), 0, "another --format"},
		{"a.bvecs", fvecs, 0, "read as uint8, the first two rows differ in length"},
		{"a.fvecs.gz", gzipped(fvecs)[:30], 0, "gzip: the data is cut off"},
		{"a.fbin", pack(two, two, []uint8{1, 2, 3, 4}), 0, "take 24 bytes"},
		{"a.npy", npy("'|O'", "False", "2,"), 0, "np.stack"},
		{"a.npy", npy("[('a', '<f4')]", "False", "2,"), 0, "structured"},
		{"a.npy", npy("'<c8'", "False", "2, 2"), 0, "type is <c8"},
		{"a.npy", npy("'>f4'", "False", "1, 1", float32(1)), 0, "type is >f4, not a little-endian"},
		{"a.npy", npy("'<f4'", "False", "2, 2, 2"), 0, "reshape"},
		{"a.npy", npy("'<f4'", "True", "999999999, 2"), 0, "cut off"},
		{"a.npy", npy("'<f4'", "False", "1, 1", []float32{1, 2}), 1, "more data"},
		{"a.npz", []byte("PK\x03\x04"), 0, "unzip"},
		{"a.parquet", []byte("PAR1 and no more"), 0, "not a whole Parquet file"},
		{"a.arrow", arrows[:len(arrows)-9], 0, "cut off"},
		{"a.arrow", append([]byte("ARROW1\x00\x00"), arrows...), 0, "no footer"},
		{"a.bin", pack([]float32{1, 2, 3}), 0, "--format"},
	} {
		o := read(bytes.NewReader(c.data), c.name, Options{})
		wantError(t, o.err, c.want)
		if len(o.rows) != c.good {
			t.Errorf("%s (%s): %d rows, want %d", c.name, c.want, len(o.rows), c.good)
		}
	}
}

func TestAStreamWithNoEndMarkerLoadsWithAWarning(t *testing.T) {
	data := arrowMessage(t, col("id", int64Type, `[1]`), col("vector", floatList, `[[1, 2]]`))
	for _, r := range []io.Reader{bytes.NewReader(data[:len(data)-8]), pipe(data[:len(data)-8])} {
		o := read(r, "", Options{})
		must.OK(t, o.err)
		wantRows(t, []index.Row{row(0, "1", nil, 1, 2)}, o.rows)
		wantAll(t, "notes", o.notes, "no end marker")
	}
}

func TestAFileHasTheCollectionsColumnsFirst(t *testing.T) {
	named := Options{Columns: Columns{ID: "sku", Vector: "e"}}
	runText(t, []textCase{
		{name: "its own", text: `{"id": 1, "sku": "a", "e": [1], "other": [2]}`, opts: named, rows: "a[1] id_=1 other=[2]", notes: []string{`"id_"`}},
		{name: "an export", text: `{"id": "a", "vector": [1]}`, opts: named, rows: "a[1]"},
		{name: "lists in CSV", text: "id,vector,groups\n1,\"[1,2]\",\"[3, 12]\"\n2,\"[3,4]\",[1.5 2]\n3,\"[5,6]\",[]\n", rows: "1[1 2] groups=[3 12]; 2[3 4] groups=[1.5 2]; 3[5 6] groups=[]"},
	})
}

func TestArrowFileColumns(t *testing.T) {
	data := arrowMessage(t,
		col("Doc ID", arrow.PrimitiveTypes.Float64, `[7, 1e16, 8]`),
		col("tokens", arrow.ListOf(int64Type), `[[1], [2], [3]]`),
		col("Embedding", floatList, `[[1, 2], [3, 4], null]`),
		col("meta", arrow.StructOf(arrow.Field{Name: "lang", Type: stringType, Nullable: true}), `[{"lang": "en"}, null, null]`),
		col("vector", stringType, `["north", null, null]`))
	o := read(pipe(data), "", Options{})
	wantRows(t, []index.Row{
		row(0, "7", values{"meta.lang": "en", "tokens": []any{int64(1)}, "vector_": "north"}, 1, 2),
		withoutVector(row(0, "8", values{"tokens": []any{int64(3)}})),
	}, o.rows)
	wantAll(t, "bad rows", o.bad, "row 2: id 1e+16 is a float too large")
	wantAll(t, "notes", o.notes, `ids come from column "Doc ID"`, `field "vector_"`)
}

func wantAll(t *testing.T, what string, got []string, want ...string) {
	t.Helper()
	if !slices.EqualFunc(got, want, strings.Contains) {
		t.Errorf("%s = %q, want %q", what, got, want)
	}
}

func TestOpenReportsProgressAndNumbering(t *testing.T) {
	path := filepath.Join(t.TempDir(), "a.jsonl")
	data := strings.Repeat("[1, 2]"+strings.Repeat(" ", 4000)+"\n", 1000) + "oops\n"
	if err := os.WriteFile(path, []byte(data), 0o600); err != nil {
		t.Fatal(err)
	}
	r, err := Open(path, Options{FirstID: 5})
	if err != nil {
		t.Fatal(err)
	}
	if done, total := r.Progress(); done <= 0 || done >= total || total != int64(len(data)) {
		t.Errorf("at the start, progress is %d of %d", done, total)
	}
	for err == nil {
		_, err = r.Next()
	}
	wantError(t, err, "line 1001")
	if _, err := r.Next(); !errors.Is(err, io.EOF) || r.NextID() != 1006 {
		t.Errorf("at the end, the error is %v and the next id %d", err, r.NextID())
	}
	if done, total := r.Progress(); done != total {
		t.Errorf("at the end, progress is %d of %d", done, total)
	}
	if err := r.Close(); err != nil {
		t.Error(err)
	}
	if _, err := Open(path+"x", Options{}); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("opening a missing file: %v", err)
	}
}

func export(t *testing.T, format string, dim int, tables ...index.Table) []byte {
	t.Helper()
	var out bytes.Buffer
	if err := Export(&out, format, dim, tables...); err != nil {
		t.Fatal(err)
	}
	return out.Bytes()
}

var exportFormats = []string{"parquet", "arrow", "jsonl"}

func TestExportLoadsAsTheSameRows(t *testing.T) {
	for _, format := range exportFormats {
		t.Run(format, func(t *testing.T) {
			for seed, n := range []int{0, 1, 1, 1, 2, 2, 40, 1100, 1, 1, 2, 40, 40, 1100} {
				want := awkwardRows(uint64(seed), n)
				for i := 0; seed >= 8 && i < n; i += 1 + seed%3 { // the first rows, or all
					want[i] = withoutVector(want[i])
				}
				deletes := index.Rows{{ID: "gone", Kind: index.Delete}}
				data := export(t, format, 3, index.Rows(want[:n/2]), deletes, index.Rows(want[n/2:]))
				wantFile(t, data, "a."+format, Options{Dim: 3}, append([]index.Row(nil), want...))
			}
		})
	}
}

func TestExportFormat(t *testing.T) {
	if format, err := ExportFormat("dir.csv/A.Feather"); format != "arrow" || err != nil {
		t.Errorf("got %q, %v", format, err)
	}
	_, err := ExportFormat("a.csv")
	wantError(t, err, ".parquet")
}

func TestExportReportsAFullDisk(t *testing.T) {
	r, w := io.Pipe()
	r.CloseWithError(errors.New("disk full"))
	for _, format := range exportFormats {
		wantError(t, Export(w, format, 3, index.Rows(awkwardRows(1, 3))), "disk full")
	}
}

func TestDamagedFilesNeverCrash(t *testing.T) {
	rows := index.Rows{row(0, "a", values{"tags": []string{"x"}, "at": time.Unix(1, 0)}, 1, 2), row(0, "b", nil, 3, 4)}
	for _, format := range exportFormats {
		data := export(t, format, 2, rows)
		for i := 0; i < len(data); i += 1 + len(data)/200 {
			data[i] ^= 0x7f
			if used := allocated(func() { read(bytes.NewReader(data), "a."+format, Options{}) }); used > 64<<20 {
				t.Errorf("%s with byte %d changed took %d bytes", format, i, used)
			}
			data[i] ^= 0x7f
			if o := read(bytes.NewReader(data[:i]), "a."+format, Options{}); o.err == nil && o.bad == nil && format != "jsonl" {
				t.Errorf("%s cut off at %d bytes passed for whole", format, i)
			}
		}
	}
}

func liveHeap() uint64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // for what pools held
	runtime.ReadMemStats(&stats)
	return stats.HeapAlloc
}

// One record batch for a whole table is what pyarrow and Polars write by default.
func TestAHugeBatchIsNotHeldInMemory(t *testing.T) {
	const rows, dim = 640, 8192
	elements := zeros(&arrow.Float32Type{}, rows*dim)
	for i := range rows {
		copy(elements.Buffers()[1].Bytes()[4*(i*dim+dim-1):], pack(float32(i)))
	}
	vectors := array.NewData(arrow.FixedSizeListOf(dim, float32Type), rows, elements.Buffers()[:1], []arrow.ArrayData{elements}, 0, 0)
	batch := []arrow.Record{batchOf(column{"vector", array.MakeFromData(vectors)})}
	plain := stream(t, batch)
	for how, source := range map[string]io.Reader{
		"file": bytes.NewReader(plain), "pipe": pipe(plain), "lz4": bytes.NewReader(stream(t, batch, ipc.WithLZ4())),
	} {
		before := liveHeap()
		r, err := NewReader(source, "", Options{})
		if err != nil {
			t.Fatal(err)
		}
		for i := range rows {
			if got, err := r.Next(); err != nil || got.ID != strconv.Itoa(i) || got.Vector[dim-1] != float32(i) {
				t.Fatalf("%s: row %d is %q, with error %v", how, i, got.ID, err)
			}
		}
		if after := liveHeap(); after > before+4<<20 {
			t.Errorf("%s: the reader holds %d bytes", how, after-before)
		}
		if err := r.Close(); err != nil {
			t.Error(err)
		}
	}
	runtime.KeepAlive(plain)
}

func FuzzReader(f *testing.F) {
	for _, c := range slices.Concat(csvCases, jsonCases) {
		f.Add([]byte(c.text))
	}
	f.Add(npy("'<f2'", "True", "2, 1", []uint16{1, 2}))
	f.Add(pack(int32(1), float32(2)))
	f.Add(stream(f, []arrow.Record{everyType()}))
	f.Fuzz(func(t *testing.T, data []byte) {
		o := read(bytes.NewReader(data), "", Options{Dim: len(data) % 3})
		if crash := runtime.Error(nil); errors.As(o.err, &crash) && !bytes.HasPrefix(data, []byte("PAR1")) {
			t.Fatalf("a check is missing: %v", o.err)
		}
	})
}
