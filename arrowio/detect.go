package arrowio

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/cairn-search/cairn/internal/files/arrays"
	"github.com/cairn-search/cairn/internal/files/arrowipc"
	"github.com/cairn-search/cairn/internal/files/input"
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

// refuseByContent names the formats that cannot be read, and that a prefix alone does not give away.
func refuseByContent(head []byte) error {
	switch {
	case len(head) > 262 && string(head[257:262]) == "ustar" && head[99] == 0:
		return errors.New("the file is a tar archive: unpack it first")
	case bytes.HasPrefix(head, []byte(parquetfile.Encrypted)) && !text.IsText(head[:min(len(head), textBytes)]):
		return parquetfile.ErrEncrypted
	case len(head) > 10 && string(head[4:10]) == "\x00\x00\x00\x00{\"": // a 64-bit length, and that much JSON
		return errors.New("the file is safetensors: save the tensor with numpy.save")
	case binaryWord2vec.Match(head):
		return errors.New("the file is word2vec's binary format: save it as text, as gensim's save_word2vec_format does with binary=False")
	}
	return nil
}

// binaryWord2vec is the count of words, the dimension and the first word, and then bytes that are not text.
var binaryWord2vec = regexp.MustCompile(`^\d+ \d{1,5}\r?\n\S+ .{0,15}[\x00-\x08\x{fffd}]`)

func extension(name string) string {
	return strings.TrimPrefix(filepath.Ext(strings.ToLower(name)), ".")
}

// detect returns the format of a file that starts with head.
// Content outranks the name wherever it is unmistakable.
func detect(head []byte, name string, opts Options) (string, error) {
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
	if err := refuseByContent(head); err != nil {
		return "", err
	}
	named := extensions[extension(strings.TrimSuffix(strings.ToLower(name), ".gz"))]
	delimited := named == "csv" || named == "tsv"
	if named != "" && !delimited && !strings.HasPrefix(named, "json") {
		return named, nil
	}
	decoded, err := text.Decode(bytes.NewReader(head[:min(len(head), textBytes)]), opts.Encoding)
	if err != nil {
		return "", err
	}
	switch head, _ = io.ReadAll(decoded); { // the last character may be cut
	case !text.IsText(head):
		return "", errors.New("the file is neither UTF-8 text nor in a format that can be recognized: " +
			"give --encoding, such as utf-16le, utf-16be or utf-32, or --format, one of " + formatList)
	case jsonStart.Match(head) && (named == "" || delimited && bytes.HasPrefix(head, []byte("{"))):
		return "json", nil
	}
	return cmp.Or(named, "csv"), nil
}

// textBytes is how much of a file shows whether it is text.
const textBytes = 4096

var (
	jsonStart = regexp.MustCompile(`^\x{feff}?\s*(\{\s*["'}]|\[|//)`)
	undecided = regexp.MustCompile(`^\x{feff}?\s*[{/]?\s*$`)
)

// readHead returns enough of a file's start for detect. JSON and Arrow streams show themselves in their first
// bytes, and their rows must not wait for more of a pipe.
func readHead(in *input.File, opts Options) ([]byte, error) {
	head, err := in.Peek(len(arrowipc.StreamMagic))
	for err == nil && len(head) < textBytes && undecided.Match(head) {
		head, err = in.Peek(len(head) + 1)
	}
	isJSON := jsonStart.Match(head) && !bytes.ContainsFunc(head, func(r rune) bool { return r < '\t' })
	if err == nil && (opts.Format != "" || isJSON || string(head) == arrowipc.StreamMagic) {
		return head, nil
	}
	return in.Head()
}
