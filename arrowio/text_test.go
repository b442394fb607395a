package arrowio

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/japanese"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/fields"
)

// textCase is a file, and what must come of it.
type textCase struct {
	name, text string
	file       string // its name, if it has one
	opts       Options
	rows       string // as show prints them
	bad, notes []string
	err        string
}

// show prints rows as `id[vector] field=value; …`, with a field's type apparent from its value.
func show(rows []index.Row) string {
	var lines []string
	for _, r := range rows {
		line := fmt.Sprint(r.ID, r.Vector)
		line += map[index.Kind]string{
			index.Delete: " deleted", index.Patch: " patch", index.Update: " update", index.Truncate: " truncate",
			index.ConditionalDelete: fmt.Sprint(" deleted before ", r.Before),
		}[r.Kind]
		if r.NoVector {
			line += " no vector"
		}
		for _, name := range slices.Sorted(maps.Keys(r.Fields)) {
			switch v := r.Fields[name].(type) {
			case string, []string:
				line += fmt.Sprintf(" %s=%q", name, v)
			case fields.Kept:
				line += fmt.Sprintf(" %s kept", name)
			case float64:
				line += fmt.Sprintf(" %s=%vf", name, v)
			case time.Time:
				line += fmt.Sprintf(" %s=%s", name, v.Format(time.RFC3339Nano))
			default:
				line += fmt.Sprintf(" %s=%v", name, v)
			}
		}
		lines = append(lines, line)
	}
	return strings.Join(lines, "; ")
}

func runText(t *testing.T, cases []textCase) {
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			o := read(pipe([]byte(c.text)), c.file, c.opts)
			if got := show(o.rows); got != c.rows {
				t.Errorf("rows\n got %s\nwant %s", got, c.rows)
			}
			wantAll(t, "bad rows", o.bad, c.bad...)
			wantAll(t, "notes", o.notes, c.notes...)
			if c.err != "" {
				wantError(t, o.err, c.err)
			} else if o.err != nil {
				t.Error(o.err)
			}
		})
	}
}

func TestCSV(t *testing.T)  { runText(t, csvCases) }
func TestJSON(t *testing.T) { runText(t, jsonCases) }

func encoded(enc encoding.Encoding, s string) string {
	s, err := enc.NewEncoder().String(s)
	if err != nil {
		panic(err)
	}
	return s
}

func TestEncodings(t *testing.T) {
	for format, form := range map[string]string{
		"csv":   "id,vector,name\r\n1,[1],a\r\n2,[2],%s\r\n",
		"jsonl": "\r" + `{"id": 1, "vector": [1], "name": "a"}` + "\r" + `{"id": 2, "vector": [2], "name": "%s"}`,
	} {
		var cases []textCase
		add := func(name string, enc encoding.Encoding, word, flag string) {
			cases = append(cases, textCase{
				name: format + "/" + name, text: encoded(enc, fmt.Sprintf(form, word)), opts: Options{Encoding: flag},
				rows: fmt.Sprintf(`1[1] name="a"; 2[2] name=%q`, word),
			})
		}
		add("mark", unicode.UTF8BOM, "é😀", "cp1251")
		add("utf-16", unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), "é😀", "")
		add("utf-16 unmarked", unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), "é😀", "utf-16be")
		add("utf-32", utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), "é😀", "utf-32")
		add("western", charmap.Windows1252, "“Größe” l’été ação 5 € ÉTÉ", "windows-1252")
		add("named", japanese.ShiftJIS, "表示", "cp932")
		add("dos", charmap.CodePage850, "café", "cp850")
		runText(t, cases)

		// Without the flag, nothing is guessed.
		for word, enc := range map[string]encoding.Encoding{"Größe": charmap.Windows1252, "Мир": charmap.Windows1251, "表": japanese.ShiftJIS} {
			runText(t, []textCase{{name: word, text: encoded(enc, fmt.Sprintf(form, word)), rows: `1[1] name="a"`, bad: []string{"--encoding"}}})
		}
		for _, enc := range []encoding.Encoding{unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)} {
			runText(t, []textCase{{name: "wide", file: "a." + format, text: encoded(enc, fmt.Sprintf(form, "b")), err: "--encoding"}})
		}
	}
}

func readText(text string) outcome { return read(pipe([]byte(text)), "", Options{}) }

func TestALateCellDecidesItsColumn(t *testing.T) {
	filler := "1,[1],12345,1,," + strings.Repeat("x", 2000) + "\n"
	o := readText("id,vector,zip,size,late,pad\n" + strings.Repeat(filler, 1200) + "2,[2],01234,1.5,7,\n")
	if o.err != nil || len(o.rows) != 1201 {
		t.Fatalf("%d rows, error %v", len(o.rows), o.err)
	}
	delete(o.rows[0].Fields, "pad")
	if got, want := show([]index.Row{o.rows[0], o.rows[1200]}), `1[1] size=1f zip="12345"; 2[2] late=7 size=1.5f zip="01234"`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestLongCellsAndGaps(t *testing.T) {
	line := "a,\"[" + strings.Repeat(" 0.5"+strings.Repeat(" ", 200)+"\n", 1000) + "]\"\n"
	if o := readText("word,numbers\n" + strings.Repeat(line, 12)); len(o.rows) != 12 || o.bad != nil {
		t.Errorf("%d rows, %d bad rows, error %v", len(o.rows), len(o.bad), o.err)
	}
	if o := readText("id,vector" + strings.Repeat("\n"+strings.Repeat(" ", 999), 3000) + "1,[1]"); show(o.rows) != "1[1]" {
		t.Errorf("after a gap: %+v", o)
	}
}

func TestAnEndlessLineCostsOnlyItself(t *testing.T) {
	long := strings.Repeat("x", 9<<20)
	runText(t, []textCase{
		{name: "csv", text: "id,vector\n1,[1]\n" + long + "\n2,[2]\n", rows: "1[1]; 2[2]", bad: []string{"line 3: the row is over the limit"}},
		{name: "cells", text: "id,vector\n1,[1]\n2,[2]\nx" + strings.Repeat(",", 1<<16) + "\n3,[3]", rows: "1[1]; 2[2]; 3[3]", bad: []string{"65536 cells"}},
		{name: "quote", text: "id,vector\n1,\"[1" + strings.Repeat(long[:999]+"\n", 9<<10), err: "line 2: the row is over the limit"},
		{name: "array", text: `[[1], "` + long + `"]`, rows: "0[1]", err: "line 1: the row is over the limit"},
		{name: "prefix", text: `{"vector": [1]}` + "\n" + `{"` + long[:300] + `": {"a": 1}}`, rows: "0[1]", bad: []string{"256 bytes"}},
		{name: "jsonl", text: "[1]\n[2]\n" + long + "\n[3]\n", rows: "0[1]; 1[2]; 3[3]", bad: []string{"line 3: the row is over the limit"}},
	})
}

func TestALargeObjectOfRows(t *testing.T) {
	row := `{"vector": [1]` + strings.Repeat(" ", 10<<10) + "}"
	if o := readText(`{"points": [` + strings.Repeat(row+",", 1000) + row + "]}"); len(o.rows) != 1001 || o.err != nil {
		t.Errorf("%d rows, error %v", len(o.rows), o.err)
	}
}
