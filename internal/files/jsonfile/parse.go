// Package jsonfile reads rows from JSON files and Kafka messages, and writes JSON Lines.
package jsonfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"
	"sync"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/files/connect"
	"github.com/cairn-search/cairn/internal/files/table"
)

// node is a JSON value: its key without the quotes, if it is a member, and its text.
type node struct {
	key, raw []byte
	size     int // counts it, and all the members under it
}

// tree is a node followed by the members under it, depth first. An array is a leaf. An empty tree is an absent value.
type tree []node

func (t tree) raw() []byte {
	if len(t) == 0 {
		return nil
	}
	return t[0].raw
}

func (t tree) members() iter.Seq[tree] {
	return func(yield func(tree) bool) {
		for i := 1; i < len(t) && yield(t[i:i+t[i].size]); i += t[i].size {
		}
	}
}

func (t tree) get(key string) tree {
	for member := range t.members() {
		if string(member[0].key) == key {
			return member
		}
	}
	return nil
}

// first returns the first byte of b that is not space, or 0.
func first(b []byte) byte {
	for _, c := range b {
		if c != ' ' && c != '\t' && c != '\r' && c != '\n' {
			return c
		}
	}
	return 0
}

// Repeated keys and stray bytes are refused where they are used, so that they cost only their row.
var decoderOptions = []jsontext.Options{jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true)}

var errSyntax = errors.New("invalid JSON")

// explain rewords the decoder's errors, whose offsets would mislead.
func explain(err error) error {
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		err = syntax.Err
	} else if !errors.Is(err, io.EOF) {
		return err
	}
	if errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.EOF) {
		return fmt.Errorf("%w: it is cut off, or a quote or bracket is not closed", errSyntax)
	}
	return fmt.Errorf("%w: %v", errSyntax, err)
}

// parser makes trees of text in memory. They point into the text, and are valid until the parser's next use.
//
// Nearly all of a row is its vector, and jsontext takes as long to check those numbers as table.AppendVector does to
// check and convert them. So the parser is the decoder's io.Reader, and stops after each "[". If the decoder then finds
// that bracket to open a value, and only numbers follow, the parser skips them, and the decoder sees "[]".
type parser struct {
	dec   jsontext.Decoder
	text  []byte
	given int // how much of text the decoder has had, or been spared
	nodes []node
	row   row // kept from one row to the next, for its memory

	schemas map[string]*connect.Schema // by their text
	nested  *parser
}

// inner returns a parser for JSON in a string, whose trees last as long as this one's.
func (p *parser) inner() *parser {
	if p.nested == nil {
		p.nested = new(parser)
	}
	return p.nested
}

var parsers = sync.Pool{New: func() any { return new(parser) }}

func (p *parser) release() {
	p.text = nil
	parsers.Put(p)
}

func (p *parser) reset(text []byte) {
	p.text, p.given = text, 0
	p.dec.Reset(p, decoderOptions...)
}

func (p *parser) Read(b []byte) (int, error) {
	rest := p.text[p.given:]
	if len(rest) == 0 {
		return 0, io.EOF
	}
	rest = rest[:min(len(rest), len(b))]
	if i := bytes.IndexByte(rest, '['); i >= 0 {
		rest = rest[:i+1]
	}
	p.given += len(rest)
	return copy(b, rest), nil
}

// offset is where in the text the decoder's last token ended.
func (p *parser) offset() int { return p.given - len(p.dec.UnreadBuffer()) }

// parse returns the value that text starts with, and what follows it.
func (p *parser) parse(text []byte) (t tree, rest []byte, err error) {
	err = leniently(text, func(text []byte) error {
		p.reset(text)
		t, err = p.next()
		return err
	})
	return t, bytes.TrimSpace(p.text[p.offset():]), err
}

func nothingAfter(rest []byte) error {
	if rest = bytes.TrimSpace(rest); len(rest) > 0 {
		return fmt.Errorf("%w: %.20q follows the end", errSyntax, rest)
	}
	return nil
}

func (p *parser) next() (tree, error) {
	p.nodes = p.nodes[:0]
	err := p.value(nil, 0)
	return p.nodes, explain(err)
}

// envelopeDepth is how deep a row can lie in its envelopes.
const envelopeDepth = 2

func (p *parser) value(key []byte, depth int) (err error) {
	at := len(p.nodes)
	switch {
	case at > table.MaxColumns:
		return fmt.Errorf("the row is over the limit of %d keys", table.MaxColumns)
	case depth > fields.MaxNesting+envelopeDepth+2:
		return fields.ErrNesting
	}
	p.nodes = append(p.nodes, node{key: key})
	var raw []byte
	if p.dec.PeekKind() == '{' {
		raw, err = p.object(depth)
	} else {
		raw, err = p.leaf()
	}
	p.nodes[at].raw, p.nodes[at].size = raw, len(p.nodes)-at
	return err
}

func (p *parser) object(depth int) ([]byte, error) {
	_, err := p.dec.ReadToken()
	start := p.offset() - 1
	for err == nil && p.dec.PeekKind() != '}' {
		var key []byte
		if key, err = p.leaf(); err == nil {
			err = p.value(key[1:len(key)-1], depth+1)
		}
	}
	if err == nil {
		_, err = p.dec.ReadToken()
	}
	return p.text[start:p.offset()], err
}

// leaf returns the text of the next key or value.
func (p *parser) leaf() ([]byte, error) {
	skipped := 0
	if p.dec.PeekKind() == '[' {
		skipped = numbersLength(p.text[p.given:])
		p.given += skipped
	}
	seen, err := p.dec.ReadValue()
	if err != nil {
		return nil, err
	}
	end := p.offset()
	return p.text[end-len(seen)-skipped : end], nil
}

// numbersLength returns how much of b comes before a "]", or 0 if that is not a flat list that starts with a number.
func numbersLength(b []byte) int {
	if !startsNumber(first(b)) {
		return 0
	}
	b = b[:max(0, bytes.IndexByte(b, ']'))]
	if bytes.IndexByte(b, '"') >= 0 || bytes.IndexByte(b, '[') >= 0 || bytes.IndexByte(b, '{') >= 0 {
		return 0
	}
	return len(b)
}

// startsNumber takes in Python's NaN and Infinity.
func startsNumber(c byte) bool { return c >= '0' && c <= '9' || c == '-' || c == 'N' || c == 'I' }
