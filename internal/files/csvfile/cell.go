package csvfile

import (
	"bytes"
	"encoding/json"
	"errors"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/cairn-search/cairn/internal/files/jsonfile"
	"github.com/cairn-search/cairn/internal/files/table"
)

// marks is a set of decimal marks.
type marks uint8

const (
	point marks = 1 << iota
	comma
	either = point | comma
)

func (m marks) char() byte {
	if m == comma {
		return ','
	}
	return '.'
}

// Groups of thousands take the other mark, an apostrophe or a no-break space. A plain space would
// make numbers of telephone numbers. A leading zero or plus makes a code, not a number.
var numberForms = map[marks]*regexp.Regexp{
	point: regexp.MustCompile(`^[-−]?(?:(?:0|[1-9]\d*|[1-9]\d{0,2}(?:[,'’\x{a0}\x{202f}]\d{3})+)(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?$`),
	comma: regexp.MustCompile(`^[-−]?(?:0|[1-9]\d*|[1-9]\d{0,2}(?:[.'’\x{a0}\x{202f}]\d{3})+)(?:,\d+)?(?:[eE][-+]?\d+)?$`),
}

// numberMarks returns the decimal marks under which a cell is a number.
func numberMarks(cell []byte) (m marks) {
	if len(cell) == 0 || len(cell) > 400 || cell[0] > '9' && !bytes.HasPrefix(cell, []byte("−")) {
		return 0
	}
	for mark, form := range numberForms {
		if form.Match(cell) {
			m |= mark
		}
	}
	return m
}

// plainNumber rewrites a number without groups, and with a point.
func plainNumber(cell []byte, mark marks) []byte {
	plain := make([]byte, 0, len(cell))
	if bytes.HasPrefix(cell, []byte("−")) {
		plain = append(plain, '-')
	}
	for _, c := range cell {
		switch {
		case c == mark.char():
			plain = append(plain, '.')
		case c >= '0' && c <= '9' || c == '-' || c == '+' || c == 'e' || c == 'E':
			plain = append(plain, c)
		}
	}
	return plain
}

func isWhole(plain []byte) bool { return !bytes.ContainsAny(plain, ".eE") }

// isNumber is loose: it takes whatever could be a vector's element.
func isNumber(cell []byte) bool {
	_, ok := table.ParseFloat(cell)
	return ok || numberMarks(cell) != 0
}

// isMissing recognizes the words for "no value". They are ordinary text in a column of text.
func isMissing(cell []byte) bool {
	if len(cell) > len("#value!") {
		return false
	}
	switch strings.ToLower(string(cell)) {
	case "", "-", "nan", "na", "n/a", "<na>", "nat", "null", "none", `\n`, "#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?":
		return true
	}
	return false
}

func isInfinite(cell []byte) bool {
	word := bytes.TrimLeft(cell, "+-")
	return bytes.EqualFold(word, []byte("inf")) || bytes.EqualFold(word, []byte("infinity"))
}

func parseBool(cell []byte) (value, ok bool) {
	value = bytes.EqualFold(cell, []byte("true"))
	return value, value || bytes.EqualFold(cell, []byte("false"))
}

// parseTime takes ISO 8601 with a time of day. Without a zone that is UTC, as in Arrow.
func parseTime(cell []byte) (time.Time, bool) {
	if len(cell) < len("2006-01-02 15:04:05") || len(cell) > 40 || cell[4] != '-' || cell[10] != 'T' && cell[10] != ' ' {
		return time.Time{}, false
	}
	s := string(cell[:10]) + "T" + string(cell[11:])
	for _, zone := range []string{"Z07:00", "", "Z0700", "Z07"} {
		if t, err := time.Parse("2006-01-02T15:04:05"+zone, s); err == nil {
			return t.UTC(), true
		}
	}
	return time.Time{}, false
}

// parseList takes a list of strings or of numbers, as JSON, Python or NumPy prints it.
func parseList(cell []byte) (any, bool) {
	if len(cell) < 2 || cell[0] != '[' || cell[len(cell)-1] != ']' {
		return nil, false
	}
	if list, ok := parseTexts(cell); ok {
		return list, true
	}
	var list []any
	for member := range bytes.FieldsSeq(bytes.ReplaceAll(cell[1:len(cell)-1], []byte(", "), []byte(" "))) {
		for word := range bytes.SplitSeq(member, []byte(",")) {
			n, err := jsonfile.Value(word)
			if _, isText := n.(string); err != nil || isText || n != nil && numberMarks(word) == 0 {
				return nil, false
			}
			list = append(list, n)
		}
	}
	return table.List(list), true
}

func parseTexts(cell []byte) ([]string, bool) {
	list := []string{}
	if !bytes.Contains(cell, []byte("null")) && json.Unmarshal(cell, &list) == nil {
		return list, true
	}
	list = list[:0]
	for rest := strings.TrimSpace(string(cell[1 : len(cell)-1])); rest != ""; {
		quote := rest[0]
		if quote != '\'' && quote != '"' {
			return nil, false
		}
		var member strings.Builder
		for rest = rest[1:]; rest == "" || rest[0] != quote; {
			r, _, tail, err := strconv.UnquoteChar(rest, quote)
			if err != nil {
				return nil, false
			}
			member.WriteRune(r)
			rest = tail
		}
		list, rest = append(list, member.String()), strings.TrimLeft(rest[1:], ", \n")
	}
	return list, true
}

// isVector reports whether a cell holds a whole vector. Numbers without brackets count only if
// there are dim of them, or too many to be anything else.
func isVector(cell []byte, dim int) bool {
	if len(cell) < 3 || isNumber(cell) {
		return false
	}
	bracketed := cell[0] == '[' || cell[0] == '(' || cell[0] == '{' ||
		bytes.HasPrefix(cell, []byte("array([")) || bytes.HasPrefix(cell, []byte("tensor(["))
	v, err := table.AppendVector(nil, cell, '.')
	if errors.Is(err, table.ErrShortened) {
		return bracketed && bytes.ContainsAny(cell[:min(len(cell), 12)], "0123456789")
	}
	return err == nil && (len(v) > 1 && (bracketed || len(v) == dim || len(v) >= 8) || len(v) == 1 && cell[0] == '[')
}

// kindOf returns what a cell holds, and for a number the marks that it can be read with.
func kindOf(cell []byte) (table.Kind, marks) {
	if m := numberMarks(cell); m != 0 {
		if bytes.ContainsAny(cell, ".,eE") {
			return table.Float, m
		}
		if _, tooLong := table.Integer(string(plainNumber(cell, point))).(string); tooLong {
			return table.Text, 0
		}
		return table.Int, m
	}
	if isMissing(cell) {
		return table.Null, 0
	}
	if isInfinite(cell) {
		return table.Float, either
	}
	if _, ok := parseBool(cell); ok {
		return table.Bool, 0
	}
	if _, ok := parseTime(cell); ok {
		return table.Time, 0
	}
	if _, ok := parseList(cell); ok {
		return table.Texts, 0
	}
	return table.Text, 0
}
