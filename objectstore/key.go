package objectstore

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

const (
	maxKeyBytes  = 1024 // S3's limit
	maxNameBytes = 255  // the usual limit of a file system
)

func checkKey(key string) error {
	if len(key) > maxKeyBytes {
		return fmt.Errorf("%w: longer than %d bytes", ErrInvalidKey, maxKeyBytes)
	}
	for name := range strings.SplitSeq(key, "/") {
		if err := checkName(name); err != nil {
			return err
		}
	}
	return nil
}

func checkName(name string) error {
	var why string
	switch {
	case name == "":
		why = "is empty"
	case name[0] == '.':
		why = "starts with a dot"
	case len(name) > maxNameBytes:
		why = fmt.Sprintf("is longer than %d bytes", maxNameBytes)
	case !utf8.ValidString(name):
		why = "is not UTF-8"
	case strings.ContainsFunc(name, func(r rune) bool { return r == '\\' || unicode.IsControl(r) }):
		why = "holds a backslash or a control character"
	default:
		return nil
	}
	return fmt.Errorf("%w: a name in it %s", ErrInvalidKey, why)
}

// checkPrefix accepts whatever a valid key can start with.
func checkPrefix(prefix string) error {
	if prefix == "" {
		return nil
	}
	return checkKey(strings.TrimSuffix(prefix, "/"))
}
