package arrowio

import (
	"bytes"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/cairn-search/cairn/arrowio/internal/arrowipc"
	"github.com/cairn-search/cairn/internal/files/arrays"
	"github.com/cairn-search/cairn/internal/files/jsonfile"
	"github.com/cairn-search/cairn/internal/files/parquetfile"
	"github.com/cairn-search/cairn/internal/files/text"
)

const formatList = "parquet, arrow, npy, fvecs, bvecs, ivecs, fbin, u8bin, i8bin, ibin, json, jsonl, csv or tsv"

// extensions maps each format's names, and so its usual extensions, to the format.
var extensions = map[string]string{
	"parquet": "parquet", "pq": "parquet", "parq": "parquet",
	"arrow": "arrow", "arrows": "arrow", "feather": "arrow", "ipc": "arrow",
	"npy": "npy", "fvecs": "fvecs", "bvecs": "bvecs", "ivecs": "ivecs",
	"fbin": "fbin", "u8bin": "u8bin", "i8bin": "i8bin", "ibin": "ibin",
	"json": "json", "jsonl": "jsonl", "ndjson": "jsonl", "csv": "csv", "tsv": "tsv", "tab": "tsv",
}

var magics = []struct{ prefix, format, problem string }{
	{prefix: parquetfile.Magic, format: "parquet"},
	{prefix: arrowipc.FileMagic + "\x00\x00", format: "arrow"},
	{prefix: arrowipc.StreamMagic, format: "arrow"},
	{prefix: arrays.NPYMagic, format: "npy"},
	{prefix: "PK\x03\x04", problem: "a zip archive, such as .npz, .xlsx or .pt: unzip an .npz for its .npy files, or save as Parquet or CSV"},
	{prefix: "\xd0\xcf\x11\xe0", problem: "an Excel workbook: save it as CSV"},
	{prefix: "\x89HDF", problem: "HDF5: save the vectors with numpy.save"},
	{prefix: "\x80\x04\x95", problem: "a Python pickle: save it as Parquet or .npy"},
	{prefix: "\x80\x05\x95", problem: "a Python pickle: save it as Parquet or .npy"},
	{prefix: "\x28\xb5\x2f\xfd", problem: "compressed with zstd: pipe it through zstd -dc"},
	{prefix: "\xfd7zXZ", problem: "compressed with xz: pipe it through xz -dc"},
	{prefix: "BZh91AY", problem: "compressed with bzip2: pipe it through bzip2 -dc"},
	{prefix: "version https://git-lfs", problem: "a Git LFS pointer, not the data: run git lfs pull"},
}

func extension(name string) string {
	return strings.TrimPrefix(filepath.Ext(strings.ToLower(name)), ".")
}

// detect returns the format of a file that starts with head, and whose size is -1 if unknown.
// Content outranks the name wherever it is unmistakable.
func detect(head []byte, size int64, name string, opts Options) (string, error) {
	if opts.Format != "" {
		if format := extensions[strings.ToLower(opts.Format)]; format != "" {
			return format, nil
		}
		return "", fmt.Errorf("--format is %q: use %s", opts.Format, formatList)
	}
	for _, m := range magics {
		if !bytes.HasPrefix(head, []byte(m.prefix)) {
			continue
		}
		if m.problem != "" {
			return "", errors.New("the file is " + m.problem)
		}
		return m.format, nil
	}
	if len(head) > 262 && string(head[257:262]) == "ustar" && head[99] == 0 {
		return "", errors.New("the file is a tar archive: unpack it first")
	}
	named := extensions[extension(strings.TrimSuffix(strings.ToLower(name), ".gz"))]
	delimited := named == "csv" || named == "tsv"
	if named != "" && !delimited {
		return named, nil
	}
	if format := arrays.Detect(head, size); format != "" {
		return format, nil
	}
	if !text.IsText(head) {
		return "", errors.New("the file is neither text nor in a format that can be recognized: give --format, one of " + formatList)
	}
	decoded, err := text.Decode(bytes.NewReader(head), opts.Encoding, func(string, ...any) {})
	if err != nil {
		return "", err
	}
	if json, object := jsonfile.Starts(decoded); object || json && !delimited {
		return "json", nil
	}
	return "csv", nil
}
