package cli

import (
	"errors"
	"fmt"
	"maps"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/cairn-search/cairn/client"
	columns "github.com/cairn-search/cairn/internal/files/table"
)

// part is a file to load.
type part struct {
	path   string
	size   int64
	fields map[string]any // from the names of the folders that it is in
}

// addFields gives a row the part's fields. One of its own outranks them.
func (p part) addFields(row *client.Row) {
	if len(p.fields) > 0 && row.Kind.HasValues() {
		own := row.Fields
		row.Fields = maps.Clone(p.fields)
		maps.Copy(row.Fields, own)
	}
}

// hiveNull is a null in a folder's name.
const hiveNull = "__HIVE_DEFAULT_PARTITION__"

// tableFormats are told by these entries. Their folders keep the files of rows that have been deleted or replaced.
var tableFormats = map[string]string{"_delta_log": "Delta Lake", ".hoodie": "Hudi"}

// partsOf returns a file, or the files in a folder and its folders.
func partsOf(path string) ([]part, error) {
	info, err := os.Stat(path)
	switch {
	case path == standardStream:
		return []part{{path: path}}, nil
	case err != nil:
		return nil, fmt.Errorf("%s: %w", path, errors.Unwrap(err))
	case !info.IsDir():
		return []part{{path: path, size: info.Size()}}, nil
	}
	parts, err := walkFolder(path, nil)
	if err != nil {
		return nil, err
	}
	if len(parts) == 0 {
		return nil, fmt.Errorf("%s is a folder with no file to load", path)
	}
	for _, p := range parts {
		if kind(p.path) != kind(parts[0].path) {
			return nil, fmt.Errorf("%s holds files of several kinds, such as %s and %s: name the ones to load", path, parts[0].path, p.path)
		}
	}
	typeFields(parts)
	return parts, nil
}

func kind(path string) string { return filepath.Ext(strings.TrimSuffix(strings.ToLower(path), ".gz")) }

func walkFolder(folder string, fields map[string]any) (parts []part, _ error) {
	entries, err := os.ReadDir(folder)
	if err != nil {
		return nil, err
	}
	slices.SortStableFunc(entries, func(a, b os.DirEntry) int { return strings.Compare(padded(a.Name()), padded(b.Name())) })
	for _, entry := range entries {
		name, path := entry.Name(), filepath.Join(folder, entry.Name())
		if format := tableFormat(name); format != "" {
			return nil, fmt.Errorf("%s is part of a table in the %s format, whose files may hold deleted rows: save its current rows as Parquet", path, format)
		}
		// Spark and Hive keep marks, checksums and unfinished work under such names.
		if name[0] == '.' || name[0] == '_' && !strings.Contains(name, "=") {
			continue
		}
		info, err := os.Stat(path)
		if err != nil {
			return nil, err
		} else if !info.IsDir() {
			parts = append(parts, part{path, info.Size(), maps.Clone(fields)})
			continue
		}
		inner := map[string]any{}
		maps.Copy(inner, fields)
		if key, value, ok := partitionOf(name); columns.Reserved(key) {
			return nil, fmt.Errorf("%s: %s must be a column of the files, and cannot come from a folder's name", path, key)
		} else if ok && value != hiveNull {
			inner[key] = value
		}
		more, err := walkFolder(path, inner)
		if err != nil {
			return nil, err
		}
		parts = append(parts, more...)
	}
	return parts, nil
}

func tableFormat(name string) string {
	if strings.HasSuffix(name, ".metadata.json") {
		return "Iceberg"
	}
	return tableFormats[name]
}

var digitRun = regexp.MustCompile(`\d+`)

// padded makes part-2 sort before part-10, since the order numbers rows that have no ids.
func padded(name string) string {
	return digitRun.ReplaceAllStringFunc(name, func(digits string) string { return fmt.Sprintf("%020s", digits) })
}

// partitionOf reads a folder's name of the form key=value.
func partitionOf(name string) (key, value string, ok bool) {
	unescaped := func(s string) string {
		if plain, err := url.PathUnescape(s); err == nil {
			return plain
		}
		return s
	}
	if key, value, ok = strings.Cut(name, "="); !ok || key == "" {
		return "", "", false
	}
	return unescaped(key), unescaped(value), true
}

// typeFields makes integers or booleans of a key's values, if they all are. As in CSV, a leading zero makes text.
func typeFields(parts []part) {
	for _, parse := range []func(string) (any, bool){
		func(s string) (any, bool) {
			n, err := strconv.ParseInt(s, 10, 64)
			return n, err == nil && strconv.FormatInt(n, 10) == s
		},
		func(s string) (any, bool) {
			return strings.EqualFold(s, "true"), strings.EqualFold(s, "true") || strings.EqualFold(s, "false")
		},
	} {
		unfit := map[string]bool{}
		for _, p := range parts {
			for key, value := range p.fields {
				text, _ := value.(string)
				_, ok := parse(text)
				unfit[key] = unfit[key] || !ok
			}
		}
		for _, p := range parts {
			for key, value := range p.fields {
				if text, _ := value.(string); !unfit[key] {
					p.fields[key], _ = parse(text)
				}
			}
		}
	}
}
