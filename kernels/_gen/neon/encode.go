package main

import (
	"fmt"
	"strings"
)

// Go's assembler lacks most vector arithmetic, so it is written as words. The encodings are those of the Arm
// Architecture Reference Manual, under "Data Processing – Scalar Floating-Point and Advanced SIMD".

// v is a vector register.
type v uint32

// lanes is how a whole register is divided. Its value is an instruction's size field.
type lanes uint32

const (
	b16 lanes = iota
	h8
	s4
	d2
)

const (
	whole    = 1 << 30 // Q: all 128 bits or, for an instruction that widens, the upper half
	unsigned = 1 << 29 // U, which for some instructions picks a sibling

	threeSame      = 0x0e200400
	threeDifferent = 0x0e200000
	twoRegisters   = 0x0e200800
	byImmediate    = 0x0f000400
)

// instruction is an encoding with no registers in it yet.
type instruction struct {
	name string
	bits uint32
}

// emit writes it with its destination first, as Arm's own syntax does.
func (i instruction) emit(registers ...v) {
	var names []string
	for place, r := range registers {
		i.bits |= uint32(r) << []int{0, 5, 16}[place]
		names = append(names, fmt.Sprint("v", r))
	}
	line("WORD $0x%08x // %s %s", i.bits, i.name, strings.Join(names, ", "))
}

// of sets the lanes of an integer instruction: those of its narrower operands, if they differ.
func (i instruction) of(l lanes) instruction {
	return instruction{i.name + "." + "bhsd"[l:l+1], i.bits | uint32(l)<<22}
}

// ofFloats sets the lanes of a floating-point instruction, which are s4 or d2.
func (i instruction) ofFloats(l lanes) instruction {
	return instruction{i.name + "." + "bhsd"[l:l+1], i.bits | uint32(l-s4)<<22}
}

// half makes an instruction that widens or narrows work on the lower half, 0, or the upper.
func (i instruction) half(which int) instruction {
	if which == 0 {
		return i
	}
	name, size, _ := strings.Cut(i.name, ".")
	return instruction{name + "2." + size, i.bits | whole}
}

func same(name string, opcode, more uint32) instruction {
	return instruction{name, threeSame | whole | opcode<<11 | more}
}

var (
	add   = same("add", 0b10000, 0)
	sub   = same("sub", 0b10000, unsigned)
	addp  = same("addp", 0b10111, 0)
	uabd  = same("uabd", 0b01110, unsigned)
	and   = same("and", 0b00011, 0)
	orr   = same("orr", 0b00011, 2<<22)
	eor   = same("eor", 0b00011, unsigned)
	fadd  = same("fadd", 0b11010, 0)
	fsub  = same("fsub", 0b11010, 1<<23)
	faddp = same("faddp", 0b11010, unsigned)
	fabd  = same("fabd", 0b11010, unsigned|1<<23)
	fmla  = same("fmla", 0b11001, 0)
	fmls  = same("fmls", 0b11001, 1<<23)

	usubw = instruction{"usubw", threeDifferent | unsigned | 0b0011<<12}
	sabal = instruction{"sabal", threeDifferent | 0b0101<<12}
	smlal = instruction{"smlal", threeDifferent | 0b1000<<12}
	smlsl = instruction{"smlsl", threeDifferent | 0b1010<<12}
	smull = instruction{"smull", threeDifferent | 0b1100<<12}

	sadalp = instruction{"sadalp", twoRegisters | whole | 0b00110<<12}
	scvtf  = instruction{"scvtf", twoRegisters | whole | 0b11101<<12}
	fcvtl  = instruction{"fcvtl", twoRegisters | 0b10111<<12} // its lanes are those of the result

	uzp1 = instruction{"uzp1", 0x0e001800 | whole}
	tbl  = instruction{"tbl", 0x0e000000 | whole}
	sdot = instruction{"sdot", 0x0e809400 | whole}
	udot = instruction{"udot", 0x0e809400 | whole | unsigned}
)

func (l lanes) bits() uint32 { return 8 << l }

func shl(l lanes, by uint32) instruction {
	return instruction{fmt.Sprintf("shl.%c #%d", "bhsd"[l], by), byImmediate | whole | (l.bits()+by)<<16 | 0b01010<<11}
}

func ushr(l lanes, by uint32) instruction {
	return instruction{fmt.Sprintf("ushr.%c #%d", "bhsd"[l], by), byImmediate | whole | unsigned | (2*l.bits()-by)<<16}
}

// extend doubles the width of lanes.
func extend(l lanes, signed bool) instruction {
	i := instruction{"sxtl." + "bhsd"[l:l+1], byImmediate | l.bits()<<16 | 0b10100<<11}
	if !signed {
		i.name, i.bits = "u"+i.name[1:], i.bits|unsigned
	}
	return i
}

func zero(r v) { eor.emit(r, r, r) }

// load reads 4, 8 or 16 bytes at a general register, and moves that past them.
func load(r v, from, size int) {
	line("FMOV%s.P %d(R%d), F%d", map[int]string{4: "S", 8: "D", 16: "Q"}[size], size, from, r)
}

func splatByte(r v, value uint8) { line("VMOVI $%d, V%d.B16", value, r) }
