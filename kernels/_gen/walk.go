package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

// The functions here need n > 0.

func repeat(label string, i GPVirtual, step int, n Op) {
	ADDQ(U8(step), i)
	CMPQ(i, n)
	JLT(LabelRef(label))
}

func prefetch() {
	function("prefetchAsm", "func(rows *byte, ids *uint32, n, stride, length int)")
	rows, ids, n, stride, length := arg("rows"), arg("ids"), arg("n"), arg("stride"), arg("length")
	i := zeroed()
	Label("row")
	p, end := GP64(), GP64()
	MOVL(Mem{Base: ids, Index: i, Scale: 4}, p.As32())
	IMULQ(stride, p)
	ADDQ(rows, p)
	LEAQ(Mem{Base: p, Index: length, Scale: 1}, end)
	ANDQ(I8(-64), p)
	Label("line")
	PREFETCHT0(Mem{Base: p})
	repeat("line", p, 64, end)
	repeat("row", i, 1, n)
	RET()
}

// takeLowest returns the place of the lowest bit of mask, and clears it.
func takeLowest(mask GPVirtual) GPVirtual {
	at := GP64()
	TZCNTQ(mask, at)
	BLSRQ(mask, mask)
	return at
}

// visit takes n <= 64. Like merge, it first gathers its choices in a mask: storing each as it is made
// would have every load wait for the store before it.
func visit() {
	function("visitAsm", "func(seen *uint32, words int, ids *uint32, n int, out *uint32) int")
	seen, words, ids, n, out := arg("seen"), arg("words"), arg("ids"), arg("n"), arg("out")
	count, mask := zeroed(), GP64()
	id, at, word := GP32(), GP64(), GP32()
	MOVQ(I32(-1), mask)
	Label("test")
	MOVL(Mem{Base: ids, Index: n, Scale: 4, Disp: -4}, id)
	MOVL(id, at.As32())
	SHRL(U8(5), at.As32())
	CMPQ(at, words)
	JAE(LabelRef("refuse"))
	MOVL(Mem{Base: seen, Index: at, Scale: 4}, word)
	BTL(id, word)
	ADCQ(mask, mask)
	DECQ(n)
	JNZ(LabelRef("test"))
	XORQ(I8(-1), mask)
	JZ(LabelRef("done"))

	one := GP32()
	MOVL(U32(1), one)
	Label("add")
	MOVL(Mem{Base: ids, Index: takeLowest(mask), Scale: 4}, id)
	MOVL(id, Mem{Base: out, Index: count, Scale: 4})
	INCQ(count)
	MOVL(id, at.As32())
	SHRL(U8(5), at.As32())
	SHLXL(id, one, word)
	ORL(word, Mem{Base: seen, Index: at, Scale: 4})
	TESTQ(mask, mask)
	JNZ(LabelRef("add"))
	Label("done")
	Store(count, ReturnIndex(0))
	RET()
	Label("refuse")
	MOVQ(I32(-1), count)
	Store(count, ReturnIndex(0))
	RET()
}

func merges() {
	merge("mergeAsm", tier{})
	merge("mergeWideAsm", tier{wide: true})
}

// mergeStride is how many registers' worth of a pool are passed over at once. Shifting fewer would save less
// than a mispredicted branch costs.
const mergeStride = 12

// merge takes n <= 64, and a pool that is a multiple of four and fills a register.
// Entries are ordered as float64 too, so it need not find their places: inserting x turns each entry into
// max(the entry before it, min(itself, x)).
func merge(name string, t tier) {
	function(name, "func(pool *uint64, size int, ids *uint32, dists *float32, n int, bound float32) int")
	pool, size, ids, dists, n := arg("pool"), arg("size"), arg("ids"), arg("dists"), arg("n")
	bound := Load(Param("bound"), XMM())
	mask := zeroed()

	Label("filter")
	d := XMM()
	VMOVSS(Mem{Base: dists, Index: n, Scale: 4, Disp: -4}, d)
	VUCOMISS(bound, d)
	ADCQ(mask, mask)
	DECQ(n)
	JNZ(LabelRef("filter"))
	TESTQ(mask, mask)
	JZ(LabelRef("done"))

	lowest, lanes := t.splat(0x7fe0000000000000), t.bytes()/8
	// Whole is the entries that fill registers. A wide one may leave four, which get a register of half the width.
	whole, untouched := GP64(), GP64()
	MOVQ(size, untouched)
	MOVQ(size, whole)
	ANDQ(I8(-lanes), whole)
	Label("insert")
	entry := nextEntry(ids, dists, mask)
	x, before, shifted := t.vector(), t.vector(), t.vector()
	VMOVQ(entry, x.AsX())
	VPBROADCASTQ(x.AsX(), x)
	VMINPD(x, lowest, lowest)
	VXORPD(before, before, before)
	j, zero := GP64(), zeroed()
	MOVQ(whole, j)
	Comment("Most entries land near the end, so look from there for a place to start.")
	Label("back")
	SUBQ(U8(mergeStride*lanes), j)
	CMOVQLE(zero, j)
	JLE(LabelRef("found"))
	CMPQ(entry, Mem{Base: pool, Index: j, Scale: 8, Disp: -8})
	JLT(LabelRef("back"))
	Label("found")
	CMPQ(j, untouched)
	CMOVQLT(j, untouched)
	Label("shift")
	slot, old := Mem{Base: pool, Index: j, Scale: 8}, t.vector()
	shift := func(as func(VecVirtual) Register) {
		VMOVUPD(slot, as(old))
		if t.wide {
			VALIGNQ(U8(7), before, old, shifted)
		} else {
			VPERM2F128(U8(0x21), old, before, shifted)
			VSHUFPD(U8(5), old, shifted, shifted)
		}
		VMOVAPD(old, before)
		VMINPD(x, old, old)
		VMAXPD(shifted, old, old)
		VMOVUPD(as(old), slot)
	}
	shift(func(v VecVirtual) Register { return v })
	repeat("shift", j, lanes, whole)
	if t.wide {
		CMPQ(j, size)
		JGE(LabelRef("shifted"))
		shift(VecVirtual.AsY)
		Label("shifted")
	}
	TESTQ(mask, mask)
	JNZ(LabelRef("insert"))

	countBelow(pool, size, untouched, lowest.AsY())
	VZEROUPPER()
	Label("done")
	Store(size, ReturnIndex(0))
	RET()
}

// nextEntry takes the first candidate out of mask, and returns its entry.
func nextEntry(ids, dists Register, mask GPVirtual) GPVirtual {
	at, entry, sign, id := takeLowest(mask), GP64(), GP32(), GP64()
	MOVL(Mem{Base: dists, Index: at, Scale: 4}, entry.As32())
	MOVL(Mem{Base: ids, Index: at, Scale: 4}, id.As32())
	MOVL(entry.As32(), sign)
	SARL(U8(31), sign)
	ORL(U32(1<<31), sign)
	XORL(sign, entry.As32())
	SHRL(U8(2), entry.As32())
	SHLQ(U8(32), entry)
	LEAQ(Mem{Base: entry, Index: id, Scale: 2}, entry)
	return entry
}

// countBelow replaces size with how many of a pool's entries are below the one in each lane of lowest.
// The first known of them are.
func countBelow(pool, size, known, lowest Register) {
	below, less, high, j := YMM(), YMM(), XMM(), GP64()
	MOVQ(known, j)
	VPXOR(below, below, below)
	Label("count")
	VPCMPGTQ(Mem{Base: pool, Index: j, Scale: 8}, lowest, less)
	VPSUBQ(less, below, below)
	repeat("count", j, 4, size)
	VEXTRACTI128(U8(1), below, high)
	VPADDQ(high, below.AsX(), below.AsX())
	VPSHUFD(U8(0x4e), below.AsX(), high)
	VPADDQ(high, below.AsX(), high)
	VMOVQ(high, size)
	ADDQ(known, size)
}
