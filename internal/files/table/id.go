package table

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// IDParts returns the columns that an id column's name stands for: itself, or those of a composite key such as "tenant,sku".
func IDParts(name string) []string { return strings.Split(name, ",") }

var partEscaper = strings.NewReplacer("%", "%25", "/", "%2F")

// JoinID returns the id of a composite key.
func JoinID(parts []string) string {
	escaped := make([]string, len(parts))
	for i, part := range parts {
		escaped[i] = partEscaper.Replace(part)
	}
	return strings.Join(escaped, "/")
}

// findParts returns the columns of a composite key, or nil if the name is not one or some are missing.
func findParts(cols []Column, name string) (parts []int) {
	named := func(name string) int { return slices.IndexFunc(cols, func(c Column) bool { return c.Name == name }) }
	if !strings.Contains(name, ",") || named(name) >= 0 {
		return nil
	}
	for _, part := range IDParts(name) {
		col := named(part)
		if col < 0 {
			return nil
		}
		parts = append(parts, col)
	}
	return parts
}

// IDName returns the name by which Bind finds the same id.
func (r Roles) IDName(cols []Column) string {
	name := cols[r.ID].Name
	for i := 1; i < len(r.IDParts); i++ {
		name += "," + cols[r.IDParts[i]].Name
	}
	return name
}

// id reads a record's id.
func (a *Assembler) id(rec Record) (_ string, err error) {
	if a.IDParts == nil {
		if a.scratch, err = rec.AppendID(a.scratch[:0], a.ID); err != nil {
			return "", fmt.Errorf("id %w", err)
		}
		return a.Arena.String(a.scratch), nil
	}
	parts := make([]string, len(a.IDParts))
	for i, col := range a.IDParts {
		if a.scratch, err = rec.AppendID(a.scratch[:0], col); err != nil {
			return "", fmt.Errorf("id column %.64q %w", a.Columns[col].Name, err)
		}
		parts[i] = string(a.scratch)
	}
	return JoinID(parts), nil
}

// AppendID appends a field value as an id.
func AppendID(dst []byte, v any) ([]byte, error) {
	switch v := v.(type) {
	case nil:
		return dst, ErrNull
	case string:
		return append(dst, v...), nil
	case int64:
		return strconv.AppendInt(dst, v, 10), nil
	case uint64:
		return strconv.AppendUint(dst, v, 10), nil
	case float64:
		return AppendFloatID(dst, v, Float64)
	}
	return dst, errors.New("is neither an integer nor a string")
}

// AppendFloatID appends an integer that was stored as a float, as pandas does in a column with gaps.
// It refuses one so large that the float may have rounded it.
func AppendFloatID(dst []byte, v float64, stored Number) ([]byte, error) {
	exact := float64(1 << 53)
	switch stored {
	case Float32:
		exact = 1 << 24
	case Float16:
		exact = 1 << 11
	}
	switch {
	case math.IsNaN(v):
		return dst, ErrNull
	case v != math.Trunc(v):
		return dst, fmt.Errorf("%v is not a whole number", v)
	case math.Abs(v) >= exact:
		return dst, fmt.Errorf("%v is a float too large to be exact: save ids as integers or strings", v)
	}
	return strconv.AppendInt(dst, int64(v), 10), nil
}
