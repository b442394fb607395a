package csvfile

import (
	"errors"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cairn-search/cairn/internal/files/jsonfile"
	"github.com/cairn-search/cairn/internal/files/table"
)

// class is what a cell looks like.
type class uint8

const (
	missing class = iota
	boolean
	integer
	float // with no decimal mark, such as 1e5
	withPoint
	withComma
	timestamp
	list
	word
	classes
)

var (
	// A leading zero or plus makes a code, not a number.
	numberForm = regexp.MustCompile(`^-?((0|[1-9]\d*)(\.\d*|,\d+)?|\.\d+)([eE][-+]?\d+)?$`)
	infinity   = regexp.MustCompile(`^(?i)[-+]?inf(inity)?$`)
	// missingWords are ordinary text in a column of text.
	missingWords = []string{"", "-", "nan", "na", "n/a", "<na>", "nat", "null", "none", `\n`, "#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?"}
)

func isMissing(cell string) bool {
	return len(cell) <= len("#value!") && slices.Contains(missingWords, strings.ToLower(cell))
}

// plainNumber returns a cell with an ASCII minus, and without the separators that --thousands names.
func (f *file) plainNumber(cell string) string {
	cell = strings.Replace(cell, "−", "-", 1)
	if f.grouped != nil && f.grouped.MatchString(cell) {
		return f.separator.ReplaceAllString(cell, "")
	}
	return cell
}

// parse returns a cell's value by its looks alone.
func (f *file) parse(cell string) (any, class) {
	cell = strings.TrimSpace(cell)
	switch number := f.plainNumber(cell); {
	case isMissing(cell):
		return nil, missing
	case strings.EqualFold(cell, "true"), strings.EqualFold(cell, "false"):
		return strings.EqualFold(cell, "true"), boolean
	case numberForm.MatchString(number), infinity.MatchString(number):
		return parseNumber(number)
	}
	if t, ok := parseTime(cell); ok {
		return t, timestamp
	}
	if members, ok := parseList(cell); ok {
		return members, list
	}
	return cell, word
}

func parseNumber(cell string) (any, class) {
	switch n := table.Integer(cell); {
	case n != any(cell):
		return n, integer
	case strings.Trim(cell, "-0123456789") == "": // beyond 64 bits
		return cell, word
	}
	x, _ := strconv.ParseFloat(strings.Replace(cell, ",", ".", 1), 64) // out of range gives infinity, which no row may hold
	switch {
	case strings.Contains(cell, "."):
		return x, withPoint
	case strings.Contains(cell, ","):
		return x, withComma
	}
	return x, float
}

// parseTime takes ISO 8601 with a time of day. Without a zone that is UTC, as in Arrow.
func parseTime(cell string) (time.Time, bool) {
	if len(cell) < len(time.DateTime) || cell[4] != '-' || cell[10] != 'T' && cell[10] != ' ' {
		return time.Time{}, false
	}
	for _, zone := range []string{"Z07:00", "", "Z0700", "Z07"} {
		if t, err := time.Parse(time.DateTime+zone, cell[:10]+" "+cell[11:]); err == nil {
			return t.UTC(), true
		}
	}
	return time.Time{}, false
}

// parseList takes a list of strings or of numbers, as JSON, Python or NumPy prints it.
func parseList(cell string) (any, bool) {
	if len(cell) < 2 || cell[0] != '[' || cell[len(cell)-1] != ']' {
		return nil, false
	}
	if strings.Contains(cell, `\`) { // JSON's escapes are not all Python's
		v, _ := jsonfile.Value([]byte(cell))
		if texts, ok := v.([]string); ok {
			return texts, true
		}
	}
	var members []any
	for rest := strings.TrimSpace(cell[1 : len(cell)-1]); rest != ""; rest = strings.TrimLeft(rest, ", \n") {
		member, tail, ok := cutMember(rest)
		if !ok {
			return nil, false
		}
		members, rest = append(members, member), tail
	}
	return table.List(members), true
}

// cutMember reads the number, null or quoted string that s starts with.
func cutMember(s string) (member any, rest string, ok bool) {
	quote := s[0]
	if quote != '\'' && quote != '"' {
		end := strings.IndexAny(s, ", \n")
		if end < 0 {
			end = len(s)
		}
		if !numberForm.MatchString(s[:end]) {
			return nil, s[end:], s[:end] == "null"
		}
		member, kind := parseNumber(s[:end])
		return member, s[end:], kind != word
	}
	var unquoted strings.Builder
	for s = s[1:]; s == "" || s[0] != quote; {
		r, _, tail, err := strconv.UnquoteChar(s, quote)
		if err != nil {
			return nil, "", false
		}
		unquoted.WriteRune(r)
		s = tail
	}
	return unquoted.String(), s[1:], true
}

// isNumber is loose: it takes whatever could be a vector's element, under either decimal mark.
func isNumber(cell string) bool {
	_, ok := table.ParseFloat([]byte(strings.Replace(strings.Replace(strings.TrimSpace(cell), "−", "-", 1), ",", ".", 1)))
	return ok
}

var bracketed = regexp.MustCompile(`^([\[({]|array\(\[|tensor\(\[)\D{0,12}\d`)

// isVector reports whether a cell holds a whole vector. Numbers without brackets count only if
// there are dim of them, or too many to be anything else.
func isVector(cell string, dim int) bool {
	if len(cell) < 3 || isNumber(cell) {
		return false
	}
	v, err := table.AppendVector(nil, []byte(cell))
	if bracketed.MatchString(cell) {
		return errors.Is(err, table.ErrShortened) || err == nil && (len(v) > 1 || cell[0] == '[')
	}
	return err == nil && len(v) > 1 && (len(v) == dim || len(v) >= 8)
}
