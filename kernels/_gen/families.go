package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

// splat fills a register with a 64-bit pattern.
func (t tier) splat(pattern uint64) VecVirtual {
	r, v := GP64(), t.vector()
	MOVQ(U64(pattern), r)
	VMOVQ(r, v.AsX())
	VPBROADCASTQ(v.AsX(), v)
	return v
}

// narrow folds 512-bit sums to 256 bits, the widest that the horizontal additions take.
func (t tier) narrow(sums []VecVirtual, add func(...Op)) (out [block]Register) {
	for r, sum := range sums[:block] {
		out[r] = sum.AsY()
		if t.wide {
			high := YMM()
			VEXTRACTF64X4(U8(1), sum, high)
			add(high, out[r], out[r])
		}
	}
	return out
}

// sum32 returns the totals of four registers of 32-bit lanes.
func sum32(s [block]Register, hadd func(a, b, c Op), add func(...Op)) VecVirtual {
	all, total := YMM(), XMM()
	hadd(s[1], s[0], s[0])
	hadd(s[3], s[2], s[2])
	hadd(s[2], s[0], all)
	VEXTRACTF128(U8(1), all, total)
	add(all.AsX(), total, total)
	return total
}

// sum64 returns the totals of two registers of float64.
func sum64(a, b Register) VecVirtual {
	pair, total := YMM(), XMM()
	VHADDPD(b, a, pair)
	VEXTRACTF128(U8(1), pair, total)
	VADDPD(pair.AsX(), total, total)
	return total
}

func negate(x VecVirtual, sub func(...Op)) {
	zero := XMM()
	VXORPS(zero, zero, zero)
	sub(x, zero, x)
}

func store32(op string, total VecVirtual, out func(int, uint8) Mem) {
	if op == "Dot" {
		negate(total, VSUBPS)
	}
	for r := range block {
		VEXTRACTPS(U8(r), total, out(r, 4))
	}
}

// codes scores int16 queries against uint8 rows, summing in int32.
type codes struct {
	tier
	ones VecVirtual
}

func (c *codes) shape() (int, int, int, int) { return 2, 1, c.bytes() / 2, 64 / c.bytes() }

func (c *codes) prepare(op string) {
	if op == "L1" {
		c.ones = c.splat(0x0001000100010001)
	}
}

func (c *codes) loadQuery(m Mem) VecVirtual {
	q := c.vector()
	VMOVUPS(m, q)
	return q
}

func (c *codes) accumulate(op string, q VecVirtual, row Mem, sum, _ VecVirtual) {
	x := c.vector()
	VPMOVZXBW(row, x)
	factor := q
	switch op {
	case "L2":
		VPSUBW(q, x, x)
		factor = x
	case "L1":
		VPSUBW(q, x, x)
		VPABSW(x, x)
		factor = c.ones
	}
	if c.vnni {
		VPDPWSSD(factor, x, sum)
		return
	}
	VPMADDWD(factor, x, x)
	VPADDD(x, sum, sum)
}

func (c *codes) finish(op string, sums []VecVirtual, out func(int, uint8) Mem) {
	total := sum32(c.narrow(sums, VPADDD), VPHADDD, VPADDD)
	VCVTDQ2PS(total, total)
	store32(op, total, out)
}

// nibbles sums 4n(n − q) over rows of 4-bit values n, a cache line at a time.
type nibbles struct {
	tier
	mask, ones VecVirtual
	high       VecVirtual // the query's values for the high halves of the bytes in hand
}

func (n *nibbles) shape() (int, int, int, int) { return 2, 1, n.bytes(), 64 / n.bytes() }

func (n *nibbles) prepare(string) {
	n.mask = n.splat(0x0f0f0f0f0f0f0f0f)
	if !n.vnni {
		n.ones = n.splat(0x0001000100010001)
	}
}

func (n *nibbles) loadQuery(m Mem) VecVirtual {
	low := n.vector()
	n.high = n.vector()
	m.Disp /= 2 // within a line, the values for the low halves are all together
	VMOVUPS(m, low)
	VMOVUPS(m.Offset(64), n.high)
	return low
}

func (n *nibbles) accumulate(_ string, q VecVirtual, row Mem, sum, _ VecVirtual) {
	low, high, lowTerm, highTerm := n.vector(), n.vector(), n.vector(), n.vector()
	VMOVUPS(row, low)
	VPSRLW(U8(4), low, high)
	VANDPS(n.mask, low, low)
	VANDPS(n.mask, high, high)
	VPSUBB(q, low, lowTerm)
	VPSUBB(n.high, high, highTerm)
	if n.vnni {
		VPDPBUSD(lowTerm, low, sum)
		VPDPBUSD(highTerm, high, sum)
		return
	}
	VPMADDUBSW(lowTerm, low, low)
	VPMADDUBSW(highTerm, high, high)
	VPADDW(low, high, low)
	VPMADDWD(n.ones, low, low)
	VPADDD(low, sum, sum)
}

func (n *nibbles) finish(op string, sums []VecVirtual, out func(int, uint8) Mem) {
	total := sum32(n.narrow(sums, VPADDD), VPHADDD, VPADDD)
	VPSLLD(U8(2), total, total)
	VCVTDQ2PS(total, total)
	store32(op, total, out)
}

// floats scores float32 queries against float32 rows, summing in float32.
type floats struct {
	tier
	magnitude VecVirtual
}

func (f *floats) shape() (int, int, int, int) { return 4, 4, f.bytes() / 4, 1 }

func (f *floats) prepare(op string) {
	if op == "L1" {
		f.magnitude = f.splat(0x7fffffff7fffffff)
	}
}

func (f *floats) loadQuery(m Mem) VecVirtual {
	q := f.vector()
	VMOVUPS(m, q)
	return q
}

func (f *floats) accumulate(op string, q VecVirtual, row Mem, sum, _ VecVirtual) {
	if op == "Dot" {
		VFMADD231PS(row, q, sum)
		return
	}
	x := f.vector()
	VSUBPS(row, q, x)
	if op == "L2" {
		VFMADD231PS(x, x, sum)
		return
	}
	VANDPS(f.magnitude, x, x)
	VADDPS(x, sum, sum)
}

func (f *floats) finish(op string, sums []VecVirtual, out func(int, uint8) Mem) {
	store32(op, sum32(f.narrow(sums, VADDPS), VHADDPS, VADDPS), out)
}

// exact scores float32 queries against rows of any stored type, in float64.
type exact struct {
	tier
	row       string
	magnitude VecVirtual
}

func (e *exact) shape() (int, int, int, int) {
	return 4, map[string]int{"F32": 4, "F16": 2, "U8": 1, "I8": 1}[e.row], e.bytes() / 8, 1
}

func (e *exact) prepare(op string) {
	if op == "L1" {
		e.magnitude = e.splat(1<<63 - 1)
	}
}

func (e *exact) loadQuery(m Mem) VecVirtual {
	q := e.vector()
	VCVTPS2PD(m, q)
	return q
}

func (e *exact) loadRow(m Mem) VecVirtual {
	x, packed := e.vector(), e.half()
	switch e.row {
	case "F32":
		VCVTPS2PD(m, x)
	case "F16":
		VCVTPH2PS(m, packed)
		VCVTPS2PD(packed, x)
	case "U8":
		VPMOVZXBD(m, packed)
		VCVTDQ2PD(packed, x)
	case "I8":
		VPMOVSXBD(m, packed)
		VCVTDQ2PD(packed, x)
	}
	return x
}

func (e *exact) accumulate(op string, q VecVirtual, row Mem, sum, squares VecVirtual) {
	x := e.loadRow(row)
	switch op {
	case "L2":
		VSUBPD(q, x, x)
		VFMADD231PD(x, x, sum)
	case "Dot":
		VFMADD231PD(q, x, sum)
	case "Cosine":
		VFMADD231PD(q, x, sum)
		VFMADD231PD(x, x, squares)
	case "L1":
		VSUBPD(q, x, x)
		VANDPD(e.magnitude, x, x)
		VADDPD(x, sum, sum)
	}
}

func (e *exact) finish(op string, sums []VecVirtual, out func(int, uint8) Mem) {
	s := e.narrow(sums, VADDPD)
	if op == "Cosine" {
		for r, squares := range e.narrow(sums[block:], VADDPD) {
			total, place := sum64(s[r], squares), out(r, 1)
			SHLQ(U8(4), place.Index) // an address cannot scale by 16
			VMOVUPD(total, place)
		}
		return
	}
	for r := 0; r < block; r += 2 {
		total := sum64(s[r], s[r+1])
		if op == "Dot" {
			negate(total, VSUBPD)
		}
		VMOVLPD(total, out(r, 8))
		VMOVHPD(total, out(r+1, 8))
	}
}
