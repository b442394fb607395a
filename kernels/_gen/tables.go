package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

// lookUp needs n to be a positive multiple of 16.
func lookUp() {
	function("lookUpAsm", "func(dst, src, table *float32, words *uint16, n int, last uint32, base float32)")
	dst, src, table, words, n := arg("dst"), arg("src"), arg("table"), arg("words"), arg("n")
	last, base := broadcast("last", VBROADCASTSS), broadcast("base", VBROADCASTSS)
	i := zeroed()
	Label("step")
	at, all, x := YMM(), YMM(), YMM()
	VPMOVZXWD(Mem{Base: words, Index: i, Scale: 2}, at)
	VPMINUD(last, at, at)
	VPCMPEQD(all, all, all)
	VXORPS(x, x, x)
	VGATHERDPS(all, Mem{Base: table, Index: at, Scale: 4}, x)
	VADDPS(base, x, x)
	VADDPS(Mem{Base: src, Index: i, Scale: 4}, x, x)
	VMOVUPS(x, Mem{Base: dst, Index: i, Scale: 4})
	repeat("step", i, 8, n)
	leave()
}

// atMost sets a bit for each of 64 scores.
func atMost() {
	function("atMostAsm", "func(scores *float32, limit float32) uint64")
	scores, limit, mask := arg("scores"), broadcast("limit", VBROADCASTSS), zeroed()
	const greaterOrEqual = 0x1d
	for i := range 8 {
		x, bits := YMM(), GP64()
		VCMPPS(U8(greaterOrEqual), Mem{Base: scores, Disp: 32 * i}, limit, x)
		VMOVMSKPS(x, bits.As32())
		SHLQ(U8(8*i), bits)
		ORQ(bits, mask)
	}
	answer(mask)
}

// scoreSketches adds bytes in pairs, as 16-bit words, and the odd bytes apart. The even bytes' sums are then the difference.
func scoreSketches() {
	// sketchesAhead is how many bytes before it needs them a scan asks for its blocks.
	const sketchesAhead = 2048
	function("scoreSketchesAsm", "func(out *float32, blocks, tables *uint8, line *[2]float32, n, tableBytes int)")
	out, blocks, tables, line, n, tableBytes := arg("out"), arg("blocks"), arg("tables"), arg("line"), arg("n"), arg("tableBytes")
	slope, offset, lowHalves, row := YMM(), YMM(), tier{}.splat(0x0f0f0f0f0f0f0f0f), zeroed()
	VBROADCASTSS(Mem{Base: line}, slope)
	VBROADCASTSS(Mem{Base: line, Disp: 4}, offset)
	Label("block")
	pairs, odd, at := cleared(), cleared(), zeroed()
	lookUpColumn := func(column int) VecVirtual {
		halves := [2]VecVirtual{YMM(), YMM()}
		VMOVDQU(Mem{Base: blocks, Index: at, Scale: 1, Disp: 32 * column}, halves[0])
		VPSRLW(U8(4), halves[0], halves[1])
		for i, half := range halves {
			table := YMM()
			VBROADCASTI128(Mem{Base: tables, Index: at, Scale: 1, Disp: 32*column + 16*i}, table)
			VPAND(lowHalves, half, half)
			VPSHUFB(half, table, half)
		}
		VPADDB(halves[1], halves[0], halves[0])
		return halves[0]
	}
	Label("step")
	for column := 0; column < 4; column += 2 {
		PREFETCHT0(Mem{Base: blocks, Index: at, Scale: 1, Disp: sketchesAhead + 32*column})
		x, y := lookUpColumn(column), lookUpColumn(column+1)
		VPADDB(y, x, x)
		VPADDW(x, pairs, pairs)
		VPSRLW(U8(8), x, x)
		VPADDW(x, odd, odd)
	}
	SUBQ(I8(-128), at)
	CMPQ(at, tableBytes)
	JLT(LabelRef("step"))
	ADDQ(at, blocks)
	even := YMM()
	VPSLLW(U8(8), odd, even)
	VPSUBW(even, pairs, even)
	for quarter := range 4 {
		x, scale := YMM(), YMM()
		VEXTRACTI128(U8(quarter%2), []VecVirtual{even, odd}[quarter/2], x.AsX())
		VPMOVZXWD(x.AsX(), x)
		VCVTDQ2PS(x, x)
		VFMADD213PS(offset, slope, x)
		VMOVUPS(Mem{Base: blocks, Disp: 32 * quarter}, scale)
		VFMADD213PS(Mem{Base: blocks, Disp: 128 + 32*quarter}, scale, x)
		VMOVUPS(x, Mem{Base: out, Index: row, Scale: 4, Disp: 32 * quarter})
		PREFETCHT0(Mem{Base: blocks, Disp: sketchesAhead + 64*quarter})
	}
	ADDQ(U32(256), blocks)
	repeat("block", row, 32, n)
	leave()
}
