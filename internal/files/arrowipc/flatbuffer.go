package arrowipc

import (
	"encoding/binary"
	"fmt"

	"github.com/cairn-search/cairn/internal/files/input"
)

var le = binary.LittleEndian

func damaged(format string, args ...any) {
	input.Fail(fmt.Errorf("damaged Arrow data: "+format, args...))
}

// object is a flatbuffer table, whose every access is checked. An absent one has only defaults.
type object struct {
	buf   []byte
	pos   int64
	slots []byte // 16-bit offsets from pos
}

func within(buf []byte, off, n int64) []byte {
	if off < 0 || n < 0 || n > int64(len(buf))-off {
		damaged("its metadata points outside itself")
	}
	return buf[off : off+n]
}

// follow returns the table that the offset stored at pos points to. The root's is stored at 0.
func follow(buf []byte, pos int64) object {
	pos += int64(le.Uint32(within(buf, pos, 4)))
	vtable := pos - int64(int32(le.Uint32(within(buf, pos, 4))))
	size := int64(le.Uint16(within(buf, vtable, 2)))
	return object{buf, pos, within(buf, vtable+4, size-4)}
}

func (o object) present() bool { return o.buf != nil }

// find returns the position of a slot's value, or 0.
func (o object) find(slot int) int64 {
	if 2*slot+2 > len(o.slots) || le.Uint16(o.slots[2*slot:]) == 0 {
		return 0
	}
	return o.pos + int64(le.Uint16(o.slots[2*slot:]))
}

// number returns a slot that holds an integer of size bytes. Only single bytes are unsigned.
func (o object) number(slot int, size, absent int64) int64 {
	pos := o.find(slot)
	if pos == 0 {
		return absent
	}
	b := within(o.buf, pos, size)
	switch size {
	case 1:
		return int64(b[0])
	case 2:
		return int64(int16(le.Uint16(b)))
	case 4:
		return int64(int32(le.Uint32(b)))
	default:
		return int64(le.Uint64(b))
	}
}

func (o object) child(slot int) object {
	if pos := o.find(slot); pos != 0 {
		return follow(o.buf, pos)
	}
	return object{}
}

// vector returns a slot's elements, of size bytes each, and the position of the first.
func (o object) vector(slot int, size int64) (elements []byte, start int64) {
	pos := o.find(slot)
	if pos == 0 {
		return nil, 0
	}
	pos += int64(le.Uint32(within(o.buf, pos, 4)))
	return within(o.buf, pos+4, size*int64(le.Uint32(within(o.buf, pos, 4)))), pos + 4
}

func (o object) bytes(slot int) []byte {
	b, _ := o.vector(slot, 1)
	return b
}

// each calls do for every table in a slot's vector.
func (o object) each(slot int, do func(object)) {
	offsets, start := o.vector(slot, 4)
	for i := 0; i < len(offsets); i += 4 {
		do(follow(o.buf, start+int64(i)))
	}
}
