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

func store32(op string, total VecVirtual, out results) {
	if op == "Dot" {
		negate(total, VSUBPS)
	}
	for r := range block {
		VEXTRACTPS(U8(r), total, out(r, 4))
	}
}

func (t tier) load(m Mem) VecVirtual {
	v := t.vector()
	VMOVUPS(m, v)
	return v
}

// splatIf is splat for a constant that only some kernels need.
func (t tier) splatIf(needed bool, pattern uint64) VecVirtual {
	if !needed {
		return nil
	}
	return t.splat(pattern)
}

// codes scores int16 queries against uint8 rows, summing in int32.
func codes(op string, t tier) family {
	ones := t.splatIf(op == "L1", 0x0001000100010001)
	accumulate := func(q VecVirtual, row Mem, sum, _ VecVirtual) {
		x, factor := t.vector(), q
		VPMOVZXBW(row, x)
		switch op {
		case "L2":
			VPSUBW(q, x, x)
			factor = x
		case "L1":
			VPSUBW(q, x, x)
			VPABSW(x, x)
			factor = ones
		}
		if t.vnni {
			VPDPWSSD(factor, x, sum)
			return
		}
		VPMADDWD(factor, x, x)
		VPADDD(x, sum, sum)
	}
	return family{2, 1, t.bytes() / 2, 64 / t.bytes(), t.load, accumulate, func(sums []VecVirtual, out results) {
		total := sum32(t.narrow(sums, VPADDD), VPHADDD, VPADDD)
		VCVTDQ2PS(total, total)
		store32(op, total, out)
	}}
}

// nibbles sums 4n(n − q) over rows of 4-bit values n, a cache line at a time.
func nibbles(op string, t tier) family {
	mask, ones := t.splat(0x0f0f0f0f0f0f0f0f), t.splatIf(!t.vnni, 0x0001000100010001)
	var highQuery VecVirtual // the query's values for the high halves of the bytes in hand
	loadQuery := func(m Mem) (lowQuery VecVirtual) {
		m.Disp /= 2 // within a line, the values for the low halves are all together
		lowQuery, highQuery = t.load(m), t.load(m.Offset(64))
		return lowQuery
	}
	accumulate := func(lowQuery VecVirtual, row Mem, sum, _ VecVirtual) {
		low, high, lowTerm, highTerm := t.load(row), t.vector(), t.vector(), t.vector()
		VPSRLW(U8(4), low, high)
		VANDPS(mask, low, low)
		VANDPS(mask, high, high)
		VPSUBB(lowQuery, low, lowTerm)
		VPSUBB(highQuery, high, highTerm)
		if t.vnni {
			VPDPBUSD(lowTerm, low, sum)
			VPDPBUSD(highTerm, high, sum)
			return
		}
		VPMADDUBSW(lowTerm, low, low)
		VPMADDUBSW(highTerm, high, high)
		VPADDW(low, high, low)
		VPMADDWD(ones, low, low)
		VPADDD(low, sum, sum)
	}
	return family{2, 1, t.bytes(), 64 / t.bytes(), loadQuery, accumulate, func(sums []VecVirtual, out results) {
		total := sum32(t.narrow(sums, VPADDD), VPHADDD, VPADDD)
		VPSLLD(U8(2), total, total)
		VCVTDQ2PS(total, total)
		store32(op, total, out)
	}}
}

// floats scores float32 queries against float32 rows, summing in float32.
func floats(op string, t tier) family {
	magnitude := t.splatIf(op == "L1", 0x7fffffff7fffffff)
	accumulate := func(q VecVirtual, row Mem, sum, _ VecVirtual) {
		x := t.vector()
		switch op {
		case "Dot":
			VFMADD231PS(row, q, sum)
		case "L2":
			VSUBPS(row, q, x)
			VFMADD231PS(x, x, sum)
		case "L1":
			VSUBPS(row, q, x)
			VANDPS(magnitude, x, x)
			VADDPS(x, sum, sum)
		}
	}
	return family{4, 4, t.bytes() / 4, 1, t.load, accumulate, func(sums []VecVirtual, out results) {
		store32(op, sum32(t.narrow(sums, VADDPS), VHADDPS, VADDPS), out)
	}}
}

// loadWide reads elements of a stored type as float64.
func (t tier) loadWide(element string, m Mem) VecVirtual {
	x, packed := t.vector(), XMM()
	if t.wide {
		packed = YMM()
	}
	switch element {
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

// exact scores float32 queries against rows of any stored type, in float64.
func exact(op string, t tier, element string) family {
	magnitude := t.splatIf(op == "L1", 1<<63-1)
	loadQuery := func(m Mem) VecVirtual { return t.loadWide("F32", m) }
	accumulate := func(q VecVirtual, row Mem, sum, squares VecVirtual) {
		x := t.loadWide(element, row)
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
			VANDPD(magnitude, x, x)
			VADDPD(x, sum, sum)
		}
	}
	size := map[string]int{"F32": 4, "F16": 2, "U8": 1, "I8": 1}[element]
	return family{4, size, t.bytes() / 8, 1, loadQuery, accumulate, func(sums []VecVirtual, out results) {
		s := t.narrow(sums, VADDPD)
		if op == "Cosine" {
			for r, squares := range t.narrow(sums[block:], VADDPD) {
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
	}}
}
